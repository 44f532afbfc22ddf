import fs from 'node:fs';
import { truncation } from '../change/change.js';
import { admit, withFileOrSuccessor, type OpenOptions } from '../files/admit.js';
import { BaseHandle } from '../files/base-handle.js';
import { LiveFile, liveOf } from '../files/live-file.js';
import { Tail } from '../files/tail.js';
import { openFile } from '../rewrite/open.js';
import { StageHandle } from '../rewrite/stage-handle.js';
import { closing } from '../source/closing.js';
import type { Inode } from '../source/inode.js';
import { closeSoon } from '../sys/io.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { recorded } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import { after, interruptible, resuming } from '../vfs/later.js';
import {
  CACHE_ALL,
  CACHE_ATTR,
  CACHE_NAME,
  CACHE_NOTHING,
  type Attr,
  type AttrChange,
  type Caching,
  type Caller,
  type Handle,
  type Later,
  type Usage,
} from '../vfs/types.js';
import { SourceNode } from './source-node.js';

const { O_RDONLY, O_WRONLY, O_NONBLOCK } = fs.constants;

/**
 * One version of a regular file. The node is only a token, by which the kernel keeps the sizes and
 * pages of versions apart: whatever is asked of an old one is answered by the file as it is now.
 */
export class FileNode extends SourceNode {
  /** A program may have it mapped from the source itself, and no store or `msync` there reaches the mount. */
  @recorded accessor mayBeMapped = false;

  override get caching(): Caching {
    const { inode } = this;
    const live = liveOf(inode);
    if (inode.node !== this || live?.busy || live?.unsettled) return CACHE_NOTHING;
    if (this.mayBeMapped) return inode.nlink > 1 ? CACHE_NOTHING : CACHE_NAME;
    // A rewrite through one name cannot make the kernel forget the others.
    return inode.nlink > 1 ? CACHE_ATTR : CACHE_ALL;
  }

  private get standIn(): Inode | undefined {
    const { inode } = this;
    return inode.nlink === 0 ? this.policies.files.ask((policy) => policy.standIn?.(inode)) : undefined;
  }

  override getattr(caller: Caller): Later<Attr> {
    // Only appenders that have gone on there ask this way: a reader's handle answers for itself.
    const { standIn } = this;
    if (standIn) return standIn.node.getattr(caller);
    if (this.mayBeMapped && !this.inode.holder) this.mayBeMapped = this.hasWriters();
    const settled = liveOf(this.inode)?.settled();
    return resuming(interruptible(settled, caller), () => super.getattr(caller), caller);
  }

  birth(attr: Attr): bigint | undefined {
    return attr.birth ? this.inode.source.births.of(this.inode) : undefined;
  }

  override statfs(caller?: Caller): Usage {
    const file = liveOf(this.inode);
    for (const handle of file?.handles ?? [])
      if (handle.role === 'reader' && handle.claim.pid === caller?.pid) {
        file?.listeners.add((handle.tail ??= new Tail(caller.pid)));
      }
    return super.statfs();
  }

  open(flags: number, caller: Caller, options?: OpenOptions): Later<Handle> {
    // Until a commit makes lookups give a stage's node, only /dev/stdout and its kin lead to it.
    const { policies } = this;
    const stage = policies.rewrites.becoming(this.inode, this);
    if (stage?.isOpen && stage.state.kind === 'staged' && stage.state.hidden)
      return StageHandle.join(stage, flags, caller);
    return withFileOrSuccessor(policies.files, this.inode, flags, caller, (inode, opened) =>
      openFile(policies, inode, flags, caller, { share: options?.share, opened }),
    );
  }

  hasGone(): boolean {
    return this.standIn !== undefined || attempt(() => this.inode.source.stat(this.inode)) === undefined;
  }

  pin(): { release(): void } {
    return (liveOf(this.inode) ?? new LiveFile(this.policies.files, this.inode)).pin();
  }

  override setattr(change: AttrChange, caller: Caller, handle?: Handle): Later<void> {
    const { size, ...rest } = change;
    if (size === undefined) return super.setattr(rest, caller);
    // Truncating moves mtime by itself, and needs no ownership for that.
    if (rest.mtime === 'now') delete rest.mtime;
    const resized = handle instanceof BaseHandle ? handle.resize(size, caller) : this.resizeByName(size, caller);
    return after(resized, () => (Object.keys(rest).length > 0 ? this.setattr(rest, caller) : undefined));
  }

  private hasWriters(): boolean {
    const fd = attempt(() => this.inode.source.openAsServer(this.inode, O_RDONLY));
    return fd !== undefined && closing(fd, isOpenForWriting, fs.closeSync) !== false;
  }

  /** The kernel locks the file during this call, so waiting would keep its holder from closing it. */
  private resizeByName(size: number, caller: Caller): Later<void> {
    const [{ files }, { inode }] = [this.policies, this];
    return admit(files, inode, O_WRONLY | O_NONBLOCK, caller, {}, ({ file, claim, fd }) =>
      after(files.changes.apply(truncation(inode, fd, size, caller, 'truncate')), () => {
        file.shares.release(claim);
        closeSoon(fd);
      }),
    );
  }
}
