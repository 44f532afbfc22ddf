/** The program behind umount.fuse.livefs. It unmounts as umount(8) would, and then waits until the source is free. */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { findFusermount, mountAt, type MountEntry } from '../sys/mounts.js';
import { findProgram } from '../sys/programs.js';
import { hasEnded, servesFuse } from '../sys/server-process.js';
import { messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import { FINISH_MS, statsFolderOf, statusIn } from './mounted.js';

/** Once it has answered this, the server has also heard of every close that came before. */
async function processesOf({ mountpoint, onlyFor }: MountEntry): Promise<number[]> {
  const { pid, keeper } = await statusIn(`${await statsFolderOf(mountpoint, onlyFor)}/self`, onlyFor);
  return [pid, keeper].map(Number).filter(servesFuse);
}

/** The kernel lists a filesystem here until its last mount has gone, bind mounts and other namespaces included. */
const isMounted = ({ id }: MountEntry) => fs.existsSync(`/sys/class/bdi/${id.split(' ')[1] ?? ''}`);

async function run([mountpoint, ...flags]: string[]): Promise<number> {
  if (mountpoint === undefined) throw new Error('usage: umount.fuse.livefs MOUNTPOINT [-flnrv]');
  // A lazy unmount must not wait, and another namespace's mount is not in our table.
  const entry = flags.includes('-l') || flags.includes('-N') ? undefined : await mountAt(mountpoint);
  const processes = entry?.isLivefs && isMounted(entry) ? await processesOf(entry) : [];
  const [program = '', ...args] =
    process.geteuid?.() === 0
      ? [findProgram('umount'), '-i', '-c', ...flags]
      : [findFusermount(), '-u', ...(flags.includes('-l') ? ['-z'] : [])];
  const { status, error } = spawnSync(program, [...args, '--', mountpoint], { stdio: 'inherit' });
  if (error) throw error;
  if (status !== 0 || !entry || isMounted(entry)) return status ?? 1;
  for (const start = Date.now(); !processes.every(hasEnded); await sleep(5))
    if (Date.now() - start > FINISH_MS)
      throw new Error(`${mountpoint} is unmounted, but livefs is still finishing its work on the source`);
  return 0;
}

process.exitCode = await run(process.argv.slice(2)).catch((error: unknown) => {
  console.error(`livefs: ${printable(messageOf(error))}`);
  return 1;
});
