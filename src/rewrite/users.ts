/** Who else depends on the inode that a swap would leave behind. */
import fs from 'node:fs';
import { undoingAfterCrash } from '../change/intent.js';
import { descriptorFlags } from '../files/admit.js';
import type { LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import { repoint, tryFlock } from '../sys/io.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { attempt } from '../vfs/errors.js';
import type { Commit } from './commit.js';

const { O_RDWR } = fs.constants;

export function isSharedInPlace(file: LiveFile): boolean {
  return file.writerInPlace() !== undefined || (file.lockState?.inUse ?? false);
}

/**
 * The kernel tells only whether there are writers, so livefs's own descriptors are made read-only while
 * it is asked. Nothing writes meanwhile: appends are paused, and it is the commit's turn.
 */
function hasOtherWriters({ rewrites, file, old, effect }: Commit): boolean | undefined {
  const own = new Map<number, number>();
  for (const { role, fd, flags } of file.handles) if (role === 'appender') own.set(fd, descriptorFlags(flags));
  for (const { state, fd, base } of rewrites.of(file))
    if (state.kind === 'published') own.set(fd, O_RDWR).set(base.fd, O_RDWR);
  if (own.size === 0) return isOpenForWriting(old);

  if (!attempt(() => closing(file.open(O_RDWR), () => true))) return undefined;
  return undoingAfterCrash(file.inode, effect, () => {
    try {
      for (const fd of own.keys()) repoint(fd, old);
      return isOpenForWriting(old);
    } finally {
      for (const [fd, flags] of own) closing(file.open(flags), (writable) => repoint(fd, writable));
    }
  });
}

/** Whether a program on the source itself has the file locked or open for writing, or that cannot be ruled out. */
export function isUsedBehindTheMount(commit: Commit): boolean {
  const { file, old } = commit;
  return (
    attempt(() => tryFlock(old, 'write') && tryFlock(old, 'unlock')) === false ||
    attempt(() => file.source.disk.hasRangeLocks?.(old)) === true ||
    hasOtherWriters(commit) !== false
  );
}
