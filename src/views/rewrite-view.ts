/** `f@rewrite`: a rewrite that takes effect only when asked to. `livefs rewrite` is built on it. */
import type { Inode } from '../passthrough/inode.js';
import { admitChange, checkNoWriter } from '../rewrite/partial-change.js';
import { StageHandle } from '../rewrite/stage-handle.js';
import { Stage } from '../rewrite/stage.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import type { Caller, Handle, IoMode, Later } from '../vfs/types.js';
import { readOffThread } from '../sys/io.js';
import { READ_WRITE, ViewNode } from './view-node.js';

/** Reads give the old content, writes make the new, and fsync commits. Closing without that discards. */
class ExplicitRewrite extends StageHandle {
  override readonly io: IoMode = 'direct';

  override read(size: number, offset: number): Promise<Buffer> {
    const { pin } = this.stage;
    return readOffThread(pin.fd, Math.max(Math.min(size, pin.size - offset), 0), offset);
  }

  override release(): void {
    super.release(!this.stage.published);
  }
}

export class RewriteView extends ViewNode {
  constructor(inode: Inode) {
    super(inode, '@rewrite', READ_WRITE);
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (!writes(flags)) fail('EACCES');
    return admitChange(this.inode, flags, caller, (file, claim) => {
      checkNoWriter(file, false);
      return new ExplicitRewrite(new Stage(file, file.source.stat(file.inode), caller), flags, claim);
    });
  }
}
