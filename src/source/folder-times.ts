/** A rewrite makes and moves names, and yet must leave the mtime of its folder alone, as a plain one does. */
import type { FileRef, Stat } from '../sys/disk.js';
import { withoutOutcome } from '../sys/guard/section.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';

export const canKeepMtime = (folder: { uid: number }): boolean => SERVER.uid === 0 || folder.uid === SERVER.uid;

/** `change` must not wait, or it would hide what others do in the folder meanwhile. */
export function keepingMtime<T>(folder: FileRef, change: () => T, { mtime }: Stat = folder.stat()): T {
  try {
    return change();
  } finally {
    withoutOutcome(() => attempt(() => folder.utimes(undefined, mtime)));
  }
}
