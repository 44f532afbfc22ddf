/** `f@rewrite`: a rewrite that takes effect only when asked to. `livefs rewrite` is built on it. */
import { admitChange, checkNoWriter } from '../rewrite/partial-change.js';
import { StageHandle } from '../rewrite/stage-handle.js';
import { Stage } from '../rewrite/stage.js';
import { readOffThread } from '../sys/io.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import type { RecordKind } from '../vfs/records.js';
import type { Caller, Handle, IoMode, Later } from '../vfs/types.js';
import { readerFor } from './source-file.js';
import { READ_WRITE, ViewNode, type ViewKind } from './view-node.js';

/** Reads give the old content, writes make the new, and fsync commits. Closing without that discards. */
export class ExplicitRewrite extends StageHandle {
  override readonly io: IoMode = 'direct';

  protected override get kind(): RecordKind {
    return 'explicit rewrite';
  }

  override read(size: number, offset: number): Promise<Buffer> {
    const { base } = this.stage;
    return readOffThread(base.fd, Math.max(Math.min(size, base.size - offset), 0), offset);
  }

  override release(): void {
    super.release(!this.stage.published);
  }
}

class RewriteView extends ViewNode {
  open(flags: number, caller: Caller): Later<Handle> {
    if (!writes(flags)) fail('EACCES');
    const { rewrites, visibility } = this.context;
    visibility.checkEditor(this.path(), caller);
    return admitChange(rewrites, this.inode, flags, caller, (file, claim, _size, fd) => {
      checkNoWriter(rewrites, file, false);
      // Until the stage has the file open, this keeps hold of it.
      const reader = readerFor({ file, claim }, fd);
      try {
        return new ExplicitRewrite(new Stage(rewrites, file, file.source.stat(file.inode), caller), flags, claim);
      } finally {
        reader.release();
      }
    });
  }
}

export const rewrite: ViewKind = { view: (context, inode) => new RewriteView(context, inode, '@rewrite', READ_WRITE) };
