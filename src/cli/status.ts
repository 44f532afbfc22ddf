import type { CommandModule } from 'yargs';
import { realMountpoint, stateOf } from '../server/mountpoint.js';
import { table, type Row } from '../stats/format.js';
import { mountHolding, mountsBelow, type MountEntry } from '../sys/mounts.js';
import { runTool } from '../sys/programs.js';
import { printableJson } from '../vfs/names.js';
import { statsFolderOf } from './mounted.js';

const COLUMNS = ['mountpoint', 'health', 'pid', 'uptime', 'version', 'source', 'endpoint'];
const UNKNOWN = { pid: null, uptime: null, version: null, source: null, endpoint: null };
/** `private` is another user's mount, which may be well. */
const WELL = ['ok', 'private'];

async function statusOf({ mountpoint, onlyFor }: MountEntry): Promise<Row> {
  const state = await stateOf(mountpoint);
  if (state !== 'alive') return { mountpoint, health: state === 'stuck' ? 'stuck' : 'dead', ...UNKNOWN };
  const file = `${await statsFolderOf(mountpoint, onlyFor)}/self/status.json`;
  const { ok, stdout, stderr } = await runTool('cat', [file], undefined, onlyFor);
  if (!ok) return { mountpoint, health: /Permission denied/.test(stderr) ? 'private' : 'stuck', ...UNKNOWN };
  const { pid = null, uptime, version = null, source = null, metrics = null, stuck, gone } = JSON.parse(stdout) as Row;
  const health = stuck ? 'source-stuck' : gone ? 'source-gone' : 'ok';
  return { mountpoint, health, pid, uptime: Math.round(Number(uptime)), version, source, endpoint: metrics };
}

async function mountsFor(folder: string | undefined): Promise<MountEntry[]> {
  if (folder === undefined) {
    // Only the topmost at each place can be asked.
    const topmost = new Map((await mountsBelow('/')).map((entry) => [entry.mountpoint, entry]));
    return [...topmost.values()].filter(({ isLivefs }) => isLivefs);
  }
  const real = await realMountpoint(folder);
  const entry = await mountHolding(real);
  if (!entry?.isLivefs) throw new Error(`livefs is not mounted on ${real}; livefs status alone lists the mounts`);
  return [entry];
}

export const statusCommand: CommandModule<object, { mountpoint?: string; json?: boolean }> = {
  command: 'status [mountpoint]',
  describe: 'list each mount, with its health and its endpoint',
  builder: (parser) =>
    parser
      .positional('mountpoint', { type: 'string', describe: 'only this one' })
      .option('json', { type: 'boolean', describe: 'print JSON' })
      .example('$0 status', 'the exit status is 1 if any is unwell'),
  async handler({ mountpoint, json }) {
    const rows = await Promise.all((await mountsFor(mountpoint)).map(statusOf));
    if (json) console.log(printableJson(JSON.stringify(rows, null, 2)));
    else process.stdout.write(rows.length > 0 ? table(COLUMNS, rows) : 'livefs is not mounted anywhere\n');
    const unwell = rows.find(({ health }) => !WELL.includes(String(health)));
    if (!unwell) return;
    const cure = String(unwell.health).startsWith('source') ? 'see its self/status' : 'livefs unmount clears it';
    throw new Error(`the mount on ${unwell.mountpoint} is ${unwell.health}; ${cure}`);
  },
};
