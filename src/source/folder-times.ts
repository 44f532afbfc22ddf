/**
 * A rewrite makes and moves names, and yet must leave the times of its folder alone, as a plain one does. The mtime is
 * put back. No call sets a ctime, so the mount remembers the one to show.
 */
import type { FileRef, Stat } from '../sys/disk.js';
import { withoutOutcome } from '../sys/guard/section.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { isFolder } from '../vfs/flags.js';

const KEPT = 10_000;

/** By folder: how livefs left it, and its ctime before that. The least recently changed comes first. */
const ctimes = new Map<string, { readonly left: string; readonly shown: bigint }>();

const keyOf = ({ dev, ino }: Stat) => `${dev} ${ino}`;
/** Where the clock is coarse, a program's change may get the same ctime as livefs's did. */
const stateOf = ({ ctime, mtime, mode, uid, gid, nlink }: Stat) => `${ctime} ${mtime} ${mode} ${uid} ${gid} ${nlink}`;

export function shownCtime(stat: Stat): bigint {
  const kept = ctimes.size > 0 && isFolder(stat.mode) ? ctimes.get(keyOf(stat)) : undefined;
  return kept && kept.left === stateOf(stat) ? kept.shown : stat.ctime;
}

function remember(left: Stat, shown: bigint): void {
  ctimes.delete(keyOf(left));
  ctimes.set(keyOf(left), { left: stateOf(left), shown });
  for (const oldest of ctimes.keys()) if (ctimes.size <= KEPT || !ctimes.delete(oldest)) break;
}

export const canKeepMtime = (folder: { uid: number }): boolean => SERVER.uid === 0 || folder.uid === SERVER.uid;

/** `change` must not wait, or it would hide what others do in the folder meanwhile. */
export function keepingMtime<T>(folder: FileRef, change: () => T, before: Stat = folder.stat()): T {
  const shown = shownCtime(before);
  const hide = (left: Stat) => left.mtime === before.mtime && remember(left, shown);
  try {
    return change();
  } finally {
    withoutOutcome(() =>
      attempt(() => {
        folder.utimes(undefined, before.mtime);
        if (folder.statSoon) folder.statSoon(hide);
        else hide(folder.stat());
      }),
    );
  }
}
