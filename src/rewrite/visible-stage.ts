import fs from 'node:fs';
import type { LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import type { Identity, Stat } from '../sys/disk.js';
import { attempt } from '../sys/errors.js';
import { repoint, sizeOf } from '../sys/io.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { after, ensuring } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import type { CloseFacts } from './decisions.js';
import type { Rewrites } from './rewrites.js';
import type { RevivedStage } from './stage-record.js';
import { Stage } from './stage.js';

const SHOW_AFTER_MS = 500;
/** Past this age it is taken for a log, and no longer moves appends behind its own output. */
const LONG_RUNNING_MS = 60_000;

/** The disk is asked for its room each time the content has grown by this much. */
const ROOM_STEP = 1 << 20;

/** A commit in place has the content three times: in the scratch file, in its record, and in the file. */
export function hasRoomToStage({ source }: LiveFile, fd: number, size: number): boolean {
  const usage = attempt(() => source.disk.ref(fd).statfs());
  return !usage?.blocks || usage.availableBlocks * usage.blockSize > 3 * (size + ROOM_STEP);
}

/**
 * A rewrite with no old content to protect, whose output should show and stay as in a new file. It writes in
 * the file itself where it can. It is staged only to keep clear of appends, and then commits by itself in a moment.
 */
export class VisibleStage extends Stage {
  private showTimer?: NodeJS.Timeout;
  private writing = 0;
  private roomUpTo = 0;

  constructor(
    rewrites: Rewrites,
    file: LiveFile,
    stat: Stat,
    caller: Identity,
    inPlace = false,
    before?: RevivedStage,
  ) {
    super(rewrites, file, stat, caller, inPlace, before);
    if (stat.size > 0 && !before) this.showSoon();
  }

  /** It may have been cut short in taking the file over. */
  override recover(): void {
    const { inode, source } = this.file;
    if (this.state.kind === 'staged' && inode.is(source.disk.ref(this.fd).stat())) this.takeOver();
    super.recover();
  }

  override resume(): void {
    super.resume();
    if (this.stat.size > 0 || this.writers.anyWrite) this.showSoon();
  }

  override get protects(): boolean {
    return false;
  }

  override writesAtEnd(end: number): boolean {
    const letsAppendsBe = !this.isShortOfRoom && Date.now() - this.since > LONG_RUNNING_MS;
    if (this.state.kind === 'published' && !this.file.busy && letsAppendsBe) {
      const size = sizeOf(this.fd);
      if (size > this.appends.offset) this.interleavesFrom = Math.min(this.interleavesFrom, this.appends.offset);
      this.appends.offset = this.base.size = size;
      checkpoint.changed(this);
    }
    return end > this.interleavesFrom;
  }

  override change<T>(end: number, caller: Caller, apply: (fd: number) => Later<T>): Later<T> {
    this.writing++;
    const taken = this.writers.anyWrite ? this.checkRoom(end) : this.file.inTurn(() => this.takeOverIfEmpty());
    return ensuring(
      () => after(taken, () => super.change(end, caller, apply)),
      () => {
        this.writing--;
        if (!this.published) return this.showSoon();
        for (const handle of this.file.handles)
          if (handle.freeze?.size !== undefined && handle.current) handle.freezeAt(this.appends.offset);
      },
    );
  }

  /** What it has written stays, as it would in a plain file. */
  override writeFailed(cause: unknown): Error {
    return cause as Error;
  }

  protected override closeFacts(abandoned: boolean): CloseFacts {
    const facts = super.closeFacts(abandoned);
    return { ...facts, abandoned: abandoned && !this.writers.anyWrite, killedBy: undefined };
  }

  /** While there is still room for a commit, it goes on in the file itself, as it would in a plain folder. */
  private checkRoom(end: number): Later<void> {
    if (!this.inPlace || this.isShortOfRoom || end <= this.roomUpTo || end === Infinity) return undefined;
    this.roomUpTo = end + ROOM_STEP;
    this.isShortOfRoom = !hasRoomToStage(this.file, this.fd, this.roomUpTo + this.owed);
    return this.isShortOfRoom && !this.published ? this.commitQuietly() : undefined;
  }

  private takeOverIfEmpty(): void {
    const { file, base, appends } = this;
    const stages = this.rewrites.of(file);
    const untouched = this.state.kind === 'staged' && base.current && appends.spooled === 0 && !this.earlier;
    if (!untouched || sizeOf(base.fd) > 0 || stages.some((stage) => stage.writers.anyWrite)) return;
    this.takeOver();
  }

  private takeOver(): void {
    const { file, base } = this;
    closing(file.open(fs.constants.O_RDWR), (fd) => {
      for (const own of [this.fd, base.fd]) repoint(own, fd);
    });
    if (this.clearsMode) fs.fchmodSync(this.fd, fs.fstatSync(this.fd).mode & 0o7777 & ~this.clearsMode);
    const previous = file.inode.node;
    file.inode.node = this.node;
    this.go({ on: 'tookOver' });
    file.files.notifier.contentChanged(previous, this.node, file.inode.path(), false);
  }

  private showSoon(): void {
    this.showTimer ??= setTimeout(() => {
      this.showTimer = undefined;
      if (this.writing > 0) this.showSoon();
      else if (this.isOpen && this.state.kind === 'staged') void this.commitQuietly();
    }, SHOW_AFTER_MS).unref();
  }
}
