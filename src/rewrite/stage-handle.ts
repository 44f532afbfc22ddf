import fs from 'node:fs';
import { BaseHandle } from '../files/base-handle.js';
import { LARGE_WRITE } from '../files/file-handle.js';
import { EVERYTHING } from '../sharing/modes.js';
import { Claim } from '../sharing/share-table.js';
import { Stall } from '../sys/guard/section.js';
import { ftruncate, sizeOf, writeAllSync } from '../sys/io.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { fail } from '../vfs/errors.js';
import { appends, reads, truncates, writes } from '../vfs/flags.js';
import { after, recovering, undoing } from '../vfs/later.js';
import type { RecordKind } from '../vfs/records.js';
import type { Attr, Caller, IoMode, Later, LockRequest, Node, Transfer } from '../vfs/types.js';
import { commitIfLastClose } from './last-close.js';
import type { Stage } from './stage.js';

const { R_OK, W_OK, O_SYNC, O_DSYNC } = fs.constants;

/** A writer's handle on a stage. It has no backing file: a failed write has to be seen. */
export class StageHandle extends BaseHandle {
  readonly io: IoMode;

  constructor(
    readonly stage: Stage,
    flags: number,
    claim: Claim,
  ) {
    super(stage.file, flags, claim);
    // Only a handle that can also read can be mapped, and that needs the page cache.
    this.io = reads(flags) && !this.mandatory ? 'shared' : 'direct';
    stage.handles++;
  }

  /** A second open of the same stage, as by `echo > /dev/stdout`. It is part of the first as far as others go. */
  static join(stage: Stage, flags: number, caller: Caller): Later<StageHandle> {
    const { source, inode } = stage.file;
    source.at(inode, (ref) =>
      source.as(caller, () => ref.access((reads(flags) ? R_OK : 0) | (writes(flags) ? W_OK : 0))),
    );
    const handle = new StageHandle(stage, flags, new Claim(0, EVERYTHING, caller));
    return after(
      undoing(
        () => (truncates(flags) ? handle.resize(0, caller) : undefined),
        () => handle.release(),
      ),
      () => handle,
    );
  }

  toRecord() {
    const { stage, flags, claim, mandatory, io, onRelease } = this;
    return [this.kind, stage, flags, claim, mandatory, io, onRelease] as const;
  }

  protected get kind(): RecordKind {
    return 'stage handle';
  }

  get node(): Node {
    return this.stage.state.kind === 'published' ? this.file.inode.node : this.stage.node;
  }

  get fd(): number {
    return this.stage.fd;
  }

  attr(): Attr {
    const { stage } = this;
    const { source } = this.file;
    const own = source.attrOf(source.disk.ref(this.fd).stat());
    if (stage.published) return own;
    const { mode, uid, gid, nlink, ino } = source.attrOf(
      stage.base.current ? source.disk.ref(stage.base.fd).stat() : stage.stat,
    );
    return { ...own, mode, uid, gid, nlink, ino: stage.inPlace ? ino : own.ino };
  }

  write(data: Buffer, offset: number, transfer: Transfer): Later<number> {
    const { stage } = this;
    const { caller, paging } = transfer;
    // An earlier server has chosen its place, and may have put it there.
    const placed = typeof caller.noted === 'number';
    if (placed) offset = caller.noted;
    const atEnd = !paging && !placed && (appends(transfer.flags) || stage.writesAtEnd(offset + data.length));
    const space = this.spaceFor(transfer);
    const write = () => {
      this.enforceLocks({ type: 'write', offset, length: data.length }, transfer);
      stage.unsynced += data.length;
      return stage.change(atEnd ? Infinity : offset + data.length, transfer.caller, (fd) => {
        const at = atEnd ? sizeOf(fd) : offset;
        if (atEnd) caller.note?.(at);
        checkpoint.commit();
        return data.length < LARGE_WRITE ? space.run(() => writeAllSync(fd, data, at)) : space.writeAll(fd, data, at);
      });
    };
    const synced = this.io === 'direct' && (transfer.flags & (O_SYNC | O_DSYNC)) !== 0;
    return after(this.failing(write), () => after(synced ? stage.publish() : undefined, () => data.length));
  }

  resize(size: number, caller: Caller): Later<void> {
    // The close must find room for this too.
    this.stage.unsynced++;
    return this.failing(() => this.stage.change(Infinity, caller, (fd) => ftruncate(fd, size)));
  }

  /** Programs try this and go on without, so a failure leaves the rewrite alive. */
  allocate(mode: number, offset: number, length: number, caller: Caller): Later<void> {
    const space = this.file.source.spaceOf(caller);
    return this.stage.change(Infinity, caller, (fd) => space.allocate(fd, mode, offset, length) ?? fail('EOPNOTSUPP'));
  }

  fsync(): Promise<void> {
    return this.stage.publish();
  }

  /** Giving up a lock tells the next holder that the work is done, so it publishes as fsync does. */
  override lock(request: LockRequest, wait: boolean, caller: Caller): Later<void> {
    const unlocking = request.type === 'unlock' && this.file.locks.involves(this);
    return after(unlocking ? this.publishQuietly() : undefined, () => super.lock(request, wait, caller));
  }

  override flush(caller: Caller, owner?: bigint): Later<void> {
    const { stage } = this;
    stage.writers.closing(caller.pid);
    return after(this.beforeClose(caller, owner), () => after(super.flush(caller, owner), () => stage.checkAlive()));
  }

  override release(abandoned = false): void {
    if (--this.stage.handles === 0) this.stage.finish(abandoned);
    super.release();
  }

  abandon(): void {
    this.release(true);
  }

  private beforeClose(caller: Caller, owner?: bigint): Later<void> {
    const { stage } = this;
    if (stage.state.kind === 'failed' || stage.writers.killedBy !== undefined) return undefined;
    if (owner !== undefined && this.holdsLocks(owner) && this.file.locks.involves(this)) return this.publishQuietly();
    return after(stage.prepare(), () => (stage.byName ? commitIfLastClose(stage, caller) : undefined));
  }

  /** A failure stays with the stage, and the next close reports it. */
  private publishQuietly(): Promise<void> {
    return this.stage.publish().catch(() => undefined);
  }

  private failing(change: () => Later<void>): Later<void> {
    return recovering(change, (error) => {
      throw error instanceof Stall ? error : this.stage.writeFailed(error);
    });
  }
}
