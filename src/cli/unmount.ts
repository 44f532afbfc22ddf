import { setTimeout as sleep } from 'node:timers/promises';
import type { CommandModule } from 'yargs';
import { realMountpoint, stateOf } from '../server/mountpoint.js';
import { UNMOUNT_FILE } from '../stats/paths.js';
import { detach, mountAt } from '../sys/mounts.js';
import { runTool, type User } from '../sys/programs.js';
import { hasEnded, servesFuse } from '../sys/server-process.js';
import { messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import { FINISH_MS, MOUNTPOINT, parsed, statsFolderOf, statusIn } from './mounted.js';
import { hasPrivateFolder, purge, sourceOf } from './purge.js';
import { noteUsers } from './stranded.js';

/** Before it refuses requests, a server waits for mapped files to be written back. */
const STOPPING_MS = 30_000;

/**
 * Rewrites open and close until the server stops, some time after it is asked to. So they are listed
 * again and again until it refuses, and the last list counts. A NUL follows each complete answer.
 */
const ASK_AND_LIST = `
  list() { cat "$1/rewrites.json" && printf '\\0'; }
  list "$1"; cat "$1/${UNMOUNT_FILE}" > /dev/null || exit
  while list "$1"; do :; done; exit 0`;

interface Rewrite {
  readonly path: string;
  readonly state: string;
  readonly pid: number;
  readonly command: string;
}

function nameDiscarded(mountpoint: string, rewrites: unknown): void {
  for (const { path, state, pid, command } of Array.isArray(rewrites) ? (rewrites as Rewrite[]) : []) {
    if (state !== 'staged' && state !== 'failed') continue;
    const opener = pid > 0 ? `, opened by pid ${pid} (${command})` : '';
    console.error(
      printable(`livefs: discarded the unfinished rewrite of ${mountpoint}/${path}${opener}; the old content stays`),
    );
  }
}

/** The server unmounts itself, so that commits end and followers are told. False if the mount is still there. */
async function askServer(mountpoint: string, id?: string, as?: User): Promise<boolean> {
  const self = `${await statsFolderOf(mountpoint, as)}/self`;
  const { pid, source } = await statusIn(self, as);
  const server = Number(pid);
  const nameStranded = source === mountpoint ? noteUsers(mountpoint) : undefined;
  const visible = servesFuse(server);
  const { ok, timedOut, stdout } = await runTool('sh', ['-c', ASK_AND_LIST, 'sh', self], STOPPING_MS, as);
  const isGone = async () => (await mountAt(mountpoint))?.id !== id;
  if (ok || timedOut) nameDiscarded(mountpoint, parsed(stdout.split('\0').at(-2)));

  for (const start = Date.now(); ; await sleep(5)) {
    const waited = Date.now() - start;
    // The server holds the source until it has ended. It may have unmounted only in its own mount namespace.
    if (visible && hasEnded(server)) return (await isGone()) && (nameStranded?.(), true);
    // One that refused, because the caller may not stop it, is not waited for.
    if (!(visible && (ok || timedOut)) && (waited > 1000 || (!visible && (await isGone())))) return isGone();
    if (waited > FINISH_MS)
      throw new Error(`livefs is still finishing its work on ${mountpoint}; it unmounts when that is done`);
  }
}

export const unmountCommand: CommandModule<object, { mountpoint: string; 'if-dead'?: boolean; purge?: boolean }> = {
  command: 'unmount <mountpoint>',
  aliases: ['umount'],
  describe: 'unmount, or clear a dead mount',
  builder: (parser) =>
    parser
      .positional('mountpoint', MOUNTPOINT)
      .option('if-dead', { type: 'boolean', describe: 'do nothing unless the mount has lost its server' })
      .option('purge', { type: 'boolean', describe: "then remove the source's .livefs, with all history and state" })
      .example('$0 unmount ~/live', ''),
  async handler(args) {
    const mountpoint = await realMountpoint(args.mountpoint);
    const entry = await mountAt(mountpoint);
    const state = await stateOf(mountpoint);
    if (args['if-dead'] && state !== 'dead') return;
    if (state === 'none' && args.purge && hasPrivateFolder(mountpoint)) return purge(mountpoint);
    if (state === 'none') throw new Error(`nothing is mounted on ${mountpoint}; give the mountpoint itself`);
    if (state === 'foreign') throw new Error(`the mount on ${mountpoint} is not livefs; use umount`);
    const source = args.purge && state === 'alive' ? await sourceOf(mountpoint, entry?.onlyFor) : mountpoint;
    if (state !== 'alive' || !(await askServer(mountpoint, entry?.id, entry?.onlyFor)))
      await detach(mountpoint).catch((error: unknown) => {
        throw new Error(
          `cannot unmount ${mountpoint}: ${messageOf(error)}; run this as root, or as the user who mounted it`,
        );
      });
    if (!args.purge || source === undefined) return;
    if (state === 'alive' || hasPrivateFolder(source)) return purge(source, entry?.onlyFor);
    console.error(printable(`livefs: the mount was dead; if it had a --source, run livefs unmount --purge on that`));
  },
};
