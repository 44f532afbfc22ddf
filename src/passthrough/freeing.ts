/** Freeing a large file's blocks takes long, and its remover may need the room at once. */
import { constants } from 'node:fs';
import type { Folder, Stat } from '../sys/disk.js';
import { closeSoon, freeing, LARGE_FILE } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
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
