import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { CommandModule } from 'yargs';
import { realMountpoint, stateOf } from '../server/mountpoint.js';
import { UNMOUNT_FILE } from '../stats/paths.js';
import { detach, mountAt } from '../sys/mounts.js';
import { isRunning } from '../sys/process.js';
import { runTool } from '../sys/programs.js';
import { messageOf } from '../vfs/errors.js';
import { MOUNTPOINT, statsFolderOf } from './mounted.js';

/** A server may have a large commit to finish. */
const PATIENCE_MS = 120_000;

/** The server unmounts itself, so that commits end and followers are told. False if it did not. */
async function askServer(mountpoint: string): Promise<boolean> {
  const { id } = (await mountAt(mountpoint)) ?? {};
  const { stdout } = await runTool('cat', [path.join(await statsFolderOf(mountpoint), 'self', UNMOUNT_FILE)]);
  const server = Number(stdout);
  for (const start = Date.now(); (await mountAt(mountpoint))?.id === id; await sleep(10)) {
    const waited = Date.now() - start;
    // The server may not have been reached, or may have unmounted only in its own mount namespace.
    if (waited > 1000 && !(server > 0 && isRunning(server))) return false;
    if (waited > PATIENCE_MS)
      throw new Error(`livefs is still finishing its work on ${mountpoint}; it unmounts when that is done`);
  }
  return true;
}

export const unmountCommand: CommandModule<object, { mountpoint: string }> = {
  command: 'unmount <mountpoint>',
  aliases: ['umount'],
  describe: 'unmount, or clear a dead mount',
  builder: (parser) => parser.positional('mountpoint', MOUNTPOINT).example('$0 unmount ~/live', ''),
  async handler(args) {
    const mountpoint = await realMountpoint(args.mountpoint);
    const state = await stateOf(mountpoint);
    if (state === 'none') throw new Error(`nothing is mounted on ${mountpoint}; give the mountpoint itself`);
    if (state === 'foreign') throw new Error(`the mount on ${mountpoint} is not livefs; use umount`);
    if (state === 'alive' && (await askServer(mountpoint))) return;
    await detach(mountpoint).catch((error: unknown) => {
      throw new Error(
        `cannot unmount ${mountpoint}: ${messageOf(error)}; run this as root, or as the user who mounted it`,
      );
    });
  },
};
