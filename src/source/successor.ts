/**
 * Acting on whatever has taken a thing's name since the kernel looked it up. Sending the kernel back
 * to look again would not do: it does that once, and a busy name is replaced again meanwhile.
 * For the same reason a successor is held first and identified afterwards.
 */
import { using, type FileRef, type Identity, type Stat } from '../sys/disk.js';
import { attempt, codeOf, fail } from '../vfs/errors.js';
import { isFile, isSymlink, typeOf } from '../vfs/flags.js';
import { pathOf, type Inode } from './inode.js';

const STICKY = 0o1000;

/** Runs `look`, which must change nothing, on the thing or on its successor. */
export function lookAtOrSuccessor<T>(inode: Inode, who: Identity, look: (ref: FileRef, stat: Stat) => T): T {
  try {
    return inode.source.at(inode, look);
  } catch (error) {
    const gone = codeOf(error) === 'ESTALE' || codeOf(error) === 'ENOENT';
    // A folder or a pipe may be in use without a handle here, and must then stay itself.
    const byName = isFile(inode.mode) || isSymlink(inode.mode);
    const ref = gone && byName ? attempt(() => reachSuccessor(inode, who)) : undefined;
    if (!ref) throw error;
    return using(ref, () => {
      const stat = ref.stat();
      return typeOf(stat.mode) === typeOf(inode.mode) ? look(ref, stat) : fail('ESTALE');
    });
  }
}

/** The kernel has checked nothing about a successor, so the whole way to it is taken with the caller's rights. */
function reachSuccessor(inode: Inode, who: Identity): FileRef | undefined {
  const { source } = inode;
  const link = inode.lastLink();
  if (!link) return undefined;
  // In a sticky folder, the kernel decides by a symlink's owner whether it may be followed.
  if (isSymlink(inode.mode) && source.stat(link.parent).mode & STICKY) return undefined;
  return source.at(source.root, (top) => source.as(who, () => source.disk.reach(top, pathOf(link))));
}
