/** Owner and mode go to the file at once, and a swap copies them. Times must also survive the commit. */
import type { Policy } from '../change/apply.js';
import { liveOf } from '../files/live-file.js';
import { dropSetId, SET_ID, withoutSetId } from '../files/set-id.js';
import type { Inode } from '../source/inode.js';
import { CAP, isCapable } from '../sys/capabilities.js';
import { isFile, writes } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import type { AttrChange, Caller } from '../vfs/types.js';
import type { Rewrites } from './rewrites.js';

export const stagedMetadata = (rewrites: Rewrites): Policy => ({
  amend(change, next) {
    if (change.kind !== 'metadata' || !('attr' in change.set) || !isFile(change.inode.mode)) return next();
    const [{ inode, node, author }, { attr }] = [change, change.set];
    const stage = rewrites.becoming(inode, node);
    if (dropsSetIdForWriter(inode, attr, author, stage !== undefined)) return undefined;
    const { atime, mtime, ...rest } = attr;
    const passed =
      stage && Object.keys(rest).length === 0 ? undefined : next({ ...change, set: { attr: stage ? rest : attr } });
    return after(passed, () => {
      for (const staged of stage ? [stage] : rewrites.of(liveOf(inode))) staged.noteMetadata(attr);
    });
  },
});

/** Before a write, the kernel asks in the writer's name to drop set-id bits, although it need not own the file. */
function dropsSetIdForWriter(inode: Inode, { mode, ...rest }: AttrChange, caller: Caller, isStaged: boolean): boolean {
  const dropped = withoutSetId(inode.mode);
  if (
    Object.keys(rest).length > 0 ||
    (mode === undefined ? !(inode.mode & SET_ID) : dropped === (inode.mode & 0o7777)) ||
    (mode ?? dropped) !== dropped ||
    isCapable(caller, CAP.FSETID)
  )
    return false;
  const writer = [...(liveOf(inode)?.handles ?? [])].find((handle) => writes(handle.flags));
  if (writer) dropSetId(writer.file, writer.fd, caller);
  return (
    (writer !== undefined && withoutSetId(inode.mode) === (inode.mode & 0o7777)) || (mode === undefined && isStaged)
  );
}
