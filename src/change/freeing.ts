/** What outlasts the removal of a name: a large file's blocks, and on a share a file that is still open. */
import { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Folder, Stat } from '../sys/disk.js';
import { closeSoon, freeing, LARGE_FILE } from '../sys/io.js';
import { attempt, codeOf } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { after, within } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';

/** The kernel locks the folder until it has its answer, which a plain folder does not for the freeing. */
const LONGEST_WAIT_MS = 1000;

/** Holds a large file across the removal of its name, so that its blocks are freed off this thread. */
export function freeingLater(folder: Folder, name: string, stat: Stat | undefined, remove: () => void): void {
  const large = stat && isFile(stat.mode) && stat.size > LARGE_FILE;
  const fd = large ? attempt(() => folder.open(name, constants.O_RDONLY | constants.O_NONBLOCK)) : undefined;
  try {
    remove();
  } finally {
    if (fd !== undefined) closeSoon(fd);
  }
}

/** Runs `remove`, and waits for the freeing that has begun meanwhile. */
export function untilFreed(remove: () => Later<void>): Later<void> {
  const earlier = [...freeing];
  return after(remove(), () => {
    const begun = [...freeing].filter((close) => !earlier.includes(close));
    return begun.length > 0
      ? (within<unknown>(LONGEST_WAIT_MS, Promise.all(begun), () => undefined) as Later<void>)
      : undefined;
  });
}

/** A share keeps a deleted file under a hidden name until some time after its last close. */
export async function onceEmptied(removeFolder: () => Later<void>): Promise<void> {
  for (let ms = 1; ; ms *= 2) {
    await sleep(ms);
    try {
      return await removeFolder();
    } catch (error) {
      if (codeOf(error) !== 'ENOTEMPTY' || ms * 4 > LONGEST_WAIT_MS) throw error;
    }
  }
}
