/** Bringing back the views that were open. Their folders and other names are looked up again. */
import type { FileRevival } from '../files/revive.js';
import { reviveStageHandle } from '../rewrite/revive.js';
import type { StageHandle } from '../rewrite/stage-handle.js';
import type { Inode } from '../source/inode.js';
import type { Stat } from '../sys/disk.js';
import { fail } from '../vfs/errors.js';
import type { Attr } from '../vfs/types.js';
import { DrainHandle, DrainView } from './edit/drain.js';
import type { Offsets } from './follow/follow-target.js';
import { Follower } from './follow/follow.js';
import { EditableView, EditHandle, targetOf } from './edit/line-edit.js';
import { ReadingHandle, ReadingView, selectAgain } from './read/reading-view.js';
import { ExplicitRewrite } from './rewrite-view.js';
import { ReaderBytes, SourceFile } from './source-file.js';
import type { Track } from './follow/track.js';
import { READ_ONLY, type ViewContext } from './view-node.js';

/** A view takes its attributes from its file, which may have no name by now. */
function seenAs(inode: Inode, attr: Attr): Inode {
  inode.lastStat ??= attr as Stat;
  return inode;
}

export function reviveViews(files: FileRevival, context: ViewContext): void {
  const { revival } = files;

  revival.define<StageHandle>('explicit rewrite', (record) => reviveStageHandle(files, record, ExplicitRewrite));

  revival.define<ReaderBytes>('reader bytes', ([, handle, size]) => new ReaderBytes(handle, size));
  revival.define<ReadingHandle>('reading view', ([, file, suffix, attr, openedAt]) => {
    const viewed = new SourceFile(context, seenAs(file instanceof ReaderBytes ? file.identity : fail('ESTALE'), attr));
    return new ReadingHandle(new ReadingView(context.indexes, viewed, selectAgain(suffix)), file, attr.size, openedAt);
  });

  revival.define<EditHandle>('edit', ([, change, suffix, attr, facts]) => {
    const selection = selectAgain(suffix);
    const target = targetOf(selection) ?? fail('EINVAL');
    const view = new EditableView(context, new SourceFile(context, seenAs(change.file.inode, attr)), selection, target);
    const handle = EditHandle.revived(view, change, facts);
    revival.resume(facts.closedAt ?? 0, () => handle.resumeClose());
    return handle;
  });

  revival.define<DrainHandle>('drain', ([, change, reader, attr, facts]) => {
    const view = new DrainView(context, seenAs(change.file.inode, attr), '@drain', READ_ONLY);
    const handle = new DrainHandle(view, change, reader, facts);
    revival.resume(facts.closedAt ?? 0, () => handle.resumeClose());
    return handle;
  });

  // Their follower makes these.
  revival.define<Track>('track', (record) => record as never);
  revival.define<Offsets>('offsets', (record) => record as never);
  revival.define<Follower>('follower', (record) => {
    const [, { inode, attr }] = record;
    seenAs(inode, attr);
    const follower = Follower.revived(context, record, (fd) => revival.descriptor(fd));
    revival.resume(0, () => follower.carryOn());
    return follower;
  });
}
