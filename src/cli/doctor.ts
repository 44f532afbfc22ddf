import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import type { CommandModule } from 'yargs';
import { mount } from '../api/mount.js';
import { hostChecks, type Check } from '../server/doctor.js';
import { messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import { readStats } from './mounted.js';

async function tryMounting(): Promise<Check> {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'livefs-doctor-'));
  try {
    const mounted = await mount(folder, { logLevel: 'silent' });
    const status = await readStats(folder, 'self/status.json').finally(() => mounted.unmount());
    return {
      name: 'trial mount',
      ok: true,
      found: `works, with the ${(JSON.parse(status) as { driver: string }).driver} driver`,
      cure: '',
    };
  } catch (error) {
    return { name: 'trial mount', ok: false, found: 'failed', cure: messageOf(error) };
  } finally {
    await fs.promises.rmdir(folder).catch(() => undefined);
  }
}

export const doctorCommand: CommandModule = {
  command: 'doctor',
  describe: 'check that this host can mount',
  async handler() {
    const checks = hostChecks();
    const failed = () => checks.some(({ ok, optional }) => !ok && !optional);
    if (!failed()) checks.push(await tryMounting());
    for (const { name, ok, found, cure, optional } of checks) {
      console.log(printable(`${ok ? 'ok  ' : optional ? 'note' : 'FAIL'}  ${name}: ${found}${ok ? '' : `; ${cure}`}`));
    }
    if (failed()) throw new Error('this host cannot mount yet; do what the FAIL lines say');
  },
};
