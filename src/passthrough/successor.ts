/**
 * Acting on whatever has taken a thing's name since the kernel looked it up. Sending the kernel back
 * to look again would not do: it does that once, and a busy name is replaced again meanwhile.
 * For the same reason a successor is held first and identified afterwards.
 */
import { closeSync } from 'node:fs';
import type { Identity, FileRef, Stat } from '../sys/disk.js';
import { attempt, codeOf, fail } from '../vfs/errors.js';
import { isFile, isSymlink, typeOf } from '../vfs/flags.js';
import { recovering } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import { pathOf, type Inode, type Link } from './inode.js';
import { descriptorFlags, executes } from './open.js';
import type { Opened } from './source.js';

/** An open that has to wait lets go of the file, and may have to chase it again. */
const CHASES = 8;
const STICKY = 0o1000;

/** Runs `use` on the file or on its successor. `use` owns the descriptor that it may be given. */
export function withFileOrSuccessor<T>(
  file: Inode,
  flags: number,
  caller: Caller,
  use: (inode: Inode, opened?: Opened) => Later<T>,
): Later<T> {
  const chase = (chases: number, inode: Inode, opened?: Opened): Later<T> =>
    recovering(
      () => use(inode, opened),
      (error) => {
        const link = inode.lastLink();
        if (codeOf(error) !== 'ESTALE' || !link || chases === 0 || inode.live?.descriptor() !== undefined) throw error;
        return chase(chases - 1, ...openSuccessor(link, flags, caller));
      },
    );
  return chase(CHASES, file);
}

function openSuccessor(link: Link, flags: number, caller: Caller): [Inode, Opened?] {
  const { parent, name } = link;
  const { source } = parent;
  const stat = source.at(parent, (folder) => source.as(caller, () => folder.statOf(name)));
  if (!stat || !isFile(stat.mode)) fail('ESTALE');
  const opened = executes(flags)
    ? undefined
    : source.openLink(link, descriptorFlags(flags), caller, ({ mode }) => isFile(mode));
  const inode = source.adopt(parent, name, opened?.[1] ?? stat);
  if (!inode.live?.busy && !source.journal.damaged.has(inode)) return [inode, opened];
  if (opened) closeSync(opened[0]);
  return [inode];
}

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
    try {
      const stat = ref.stat();
      return typeOf(stat.mode) === typeOf(inode.mode) ? look(ref, stat) : fail('ESTALE');
    } finally {
      ref.close();
    }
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
