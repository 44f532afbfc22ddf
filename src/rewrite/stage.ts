/**
 * One rewrite, from its open to its last close.
 *
 * It is *staged* while its bytes go to a scratch file. An fsync commits it, and it is then
 * *published*: its writer goes on in the file itself. If that would overwrite someone's append or
 * rewrite, it goes back to being staged.
 */
import fs from 'node:fs';
import type { LiveFile } from '../passthrough/live-file.js';
import type { NewTime, Stat } from '../sys/disk.js';
import { closeSoon, fdatasync, fsync, repoint, sizeOf } from '../sys/io.js';
import { codeOf, FsError, messageOf, Refusal } from '../vfs/errors.js';
import { spell } from '../vfs/names.js';
import type { AttrChange, Caller, Later, Node } from '../vfs/types.js';
import { commit, queueCommit } from './commit.js';
import { reserve } from './copy-back.js';
import { copyExactly } from './redo.js';
import { openScratch, type Scratch } from './scratch.js';
import type { DiscardReason } from './stats.js';
import { Trail } from './trail.js';
import { Writers } from './writers.js';

const SLOW_MS = 30_000;
/** More than this is synced during close(), so that the commit is short and the writer hears of errors. */
const SYNC_AT_CLOSE = 1 << 20;

export class Stage {
  readonly since = Date.now();
  /** The node that its handles are on. */
  readonly node: Node;
  readonly trail: Trail;
  readonly writers: Writers;
  /** The version that the rewrite began from, and its size then. Once published: the rewrite's own content. */
  readonly pin: { readonly fd: number; current: boolean; size: number };
  readonly uid: number;
  readonly pid: number;
  scratch: Scratch;
  published = false;
  committing = false;
  /** Lookups have been given its node, so anyone may come by it. */
  announced = false;
  handles = 0;
  failure?: Refusal;
  /** Its own process was refused when it tried to read the file. */
  starved = false;
  unsynced = 0;
  /** Published, and then replaced by another's commit. */
  private displaced = false;
  private nextNode: Node;
  private dropsSetId: boolean;
  private times?: { atime: NewTime; mtime: NewTime };
  private readonly timer: NodeJS.Timeout;

  constructor(
    readonly file: LiveFile,
    readonly stat: Stat,
    caller: Caller,
  ) {
    const { source, inode } = file;
    this.scratch = openScratch(file);
    try {
      this.pin = { fd: source.openAsServer(inode, fs.constants.O_RDONLY), current: true, size: stat.size };
    } catch (error) {
      fs.closeSync(this.scratch.fd);
      throw error;
    }
    this.node = this.nextNode = source.newVersion(inode);
    this.trail = new Trail(
      file,
      stat.size,
      false,
      ({ truncation }) => (this.displaced ||= this.published && !truncation),
    );
    ({ uid: this.uid, pid: this.pid } = caller);
    this.writers = new Writers(caller.pid);
    this.dropsSetId = caller.uid !== 0;
    this.timer = setTimeout(() => this.warnOfSlowness(), SLOW_MS).unref();
    file.hold();
    file.stages.add(this);
    file.expireAttr();
  }

  get isOpen(): boolean {
    return this.handles > 0;
  }

  get isUnpublished(): boolean {
    return !this.published && this.nextNode === this.node;
  }

  get writesTheFile(): boolean {
    return this.published && !this.displaced;
  }

  /** The descriptor of its content. */
  get fd(): number {
    return this.displaced ? this.pin.fd : this.scratch.fd;
  }

  /** How many appended bytes a commit would carry now. */
  get owed(): number {
    const { source, inode } = this.file;
    const size = this.pin.current ? sizeOf(this.pin.fd) : source.stat(inode).size;
    return this.trail.spooled + Math.max(size - this.trail.offset, 0);
  }

  noteMetadata({ mode, atime, mtime }: AttrChange): void {
    if (mode !== undefined) this.dropsSetId = false;
    if (this.published || (atime === undefined && mtime === undefined)) return;
    this.times = { atime: atime ?? this.times?.atime, mtime: mtime ?? this.times?.mtime };
    this.file.source.disk.ref(this.scratch.fd).utimes(atime, mtime);
  }

  /** Runs a change of the content that reaches up to `end`. If it fails, so does the rewrite. */
  change<T>(end: number, caller: Caller, apply: (fd: number, mustNotWait: boolean) => Later<T>): Later<T> {
    if (this.failure) throw this.failure;
    this.writers.wrote(caller.pid);
    if (this.times) this.times = { ...this.times, mtime: undefined };
    if (!this.published && !this.committing) return apply(this.scratch.fd, false);
    return this.file.inTurn(() => {
      if (!this.published) return apply(this.scratch.fd, false);
      const appended = sizeOf(this.scratch.fd) > this.trail.offset;
      if (this.displaced || this.file.stages.size > 1 || (appended && end > this.trail.offset))
        return this.restage().then(() => apply(this.scratch.fd, false));
      const result = apply(this.scratch.fd, true);
      if (!appended) this.trail.offset = this.pin.size = sizeOf(this.scratch.fd);
      this.file.inode.generation++;
      return result;
    });
  }

  /** Gives up the new content, unless it is the file's already. */
  fail(cause: unknown): Error {
    if (this.published) return cause as Error;
    this.failure ??= new Refusal(
      codeOf(cause) ?? 'EIO',
      this.file.inode.path(),
      `the rewrite failed, so the old content stays: ${messageOf(cause)}`,
    );
    return this.failure;
  }

  /** Does during close() whatever a commit could fail at, since no error gets out after that. */
  async prepare(): Promise<void> {
    const { file, scratch } = this;
    const size = sizeOf(scratch.fd) + this.owed;
    await reserve(file, scratch.fd, size);
    if (!scratch.linkable || file.inode.nlink > 1 || file.writerInPlace()) {
      const target = file.source.openAsServer(file.inode, fs.constants.O_WRONLY);
      await reserve(file, target, size).finally(() => fs.closeSync(target));
    }
    if (this.unsynced > SYNC_AT_CLOSE) await fdatasync(scratch.fd);
    this.unsynced = 0;
  }

  get needsPreparing(): boolean {
    if (this.published || this.committing || this.unsynced === 0 || this.file.inode.nlink === 0) return false;
    return (
      this.unsynced > SYNC_AT_CLOSE ||
      this.file.handles.size > 0 ||
      this.file.inode.nlink > 1 ||
      !this.scratch.linkable ||
      this.owed > 0
    );
  }

  /** Commits now and durably, as fsync asks. */
  async publish(): Promise<void> {
    if (this.failure) throw this.failure;
    if (this.published) await fsync(this.fd);
    else if (this.writers.killedBy === undefined) {
      await this.commit().catch((error: unknown) => {
        throw this.fail(error);
      });
    }
    await this.file.source.journal.syncSwaps();
  }

  /** The last handle is gone. The commit takes its place in line before this returns. */
  finish(abandoned: boolean): void {
    clearTimeout(this.timer);
    const doubt = this.doubt(abandoned);
    if (doubt && !this.published) this.discard(...doubt);
    // Even a published rewrite may yet be displaced by a commit that is in line, and it closed later.
    if (!doubt && (!this.writesTheFile || this.file.busy))
      this.commit().catch((error: unknown) => this.discard('failed', error));
    void this.file.inTurn(() => this.dispose());
  }

  private doubt(abandoned: boolean): [DiscardReason, unknown] | undefined {
    const signal = this.writers.killedBy;
    if (abandoned) return ['abandoned', undefined];
    if (this.failure) return ['failed', undefined];
    if (signal !== undefined) return ['killed', new FsError('EINTR', `the writer was killed by signal ${signal}`)];
    if (this.starved && sizeOf(this.fd) === 0)
      return [
        'failed',
        new FsError('EBUSY', 'a share mode kept the writer from reading the file, and it wrote nothing'),
      ];
    return undefined;
  }

  private discard(reason: DiscardReason, cause: unknown): void {
    const { source, inode } = this.file;
    source.rewriteStats.discards[reason]++;
    if (cause !== undefined) source.activity.gaveUp(inode.path(), this, 'a rewrite was discarded', cause);
  }

  private dispose(): void {
    const { file } = this;
    file.stages.delete(this);
    this.trail.close();
    closeSoon(this.scratch.fd);
    closeSoon(this.pin.fd);
    if (![...file.stages].some((stage) => !stage.published)) {
      for (const { freeze, current } of file.handles) if (freeze && current) freeze.size = undefined;
    }
    file.letGo();
  }

  private commit(): Promise<void> {
    const { file, trail } = this;
    this.committing = this.announced = true;
    if (this.published) this.nextNode = file.source.newVersion(file.inode);
    const node = this.nextNode;
    return queueCommit(file, node, async (old) => {
      if (old === undefined) return this.isOpen ? undefined : this.discard('unlinked', undefined);
      if (this.displaced) await this.restage(node);
      if (this.published) return;
      const { scratch, dropsSetId, times } = this;
      const own = sizeOf(scratch.fd);
      // `exec 9> lockfile` changes nothing, and programs on the source may be waiting on this very inode.
      if (own === 0 && trail.spooled === 0 && trail.offset === 0 && !this.isOpen) return this.touch(old);
      if (trail.spool) await copyExactly(file.source.disk, trail.spool.fd, 0, scratch.fd, own, trail.spooled);
      const size = own + trail.spooled;
      await commit(file, old, {
        scratch,
        size,
        splice: { start: 0, end: trail.offset, length: size },
        node,
        dropsSetId,
        times,
        trail,
      });
      file.source.rewriteStats.carriedBytes += trail.spooled;
      trail.dropSpool();
      repoint(this.pin.fd, scratch.fd);
      this.published = this.pin.current = true;
      trail.offset = this.pin.size = own;
    }).finally(() => (this.committing = false));
  }

  private touch(fd: number): void {
    const { atime, mtime = 'now' } = this.times ?? {};
    const ref = this.file.source.disk.ref(fd);
    try {
      ref.utimes(atime, mtime);
    } catch {
      // Without owning the file, both times can be set to now, and nothing else.
      ref.utimes('now', 'now');
    }
    this.file.expireAttr();
  }

  private async restage(node = this.file.source.newVersion(this.file.inode)): Promise<void> {
    const scratch = openScratch(this.file);
    try {
      await this.file.source.disk.copy(
        this.pin.fd,
        0,
        scratch.fd,
        0,
        this.displaced ? this.pin.size : this.trail.offset,
      );
    } catch (error) {
      closeSoon(scratch.fd);
      throw error;
    }
    repoint(this.scratch.fd, scratch.fd);
    fs.closeSync(scratch.fd);
    this.scratch = { fd: this.scratch.fd, linkable: scratch.linkable };
    this.nextNode = node;
    this.published = this.displaced = false;
    this.file.expireAttr();
  }

  private warnOfSlowness(): void {
    if (this.published) return;
    const message =
      'a rewrite has been open for 30 s, and others see the old content until it is closed; for output that should show as it is written, use --in-place';
    this.file.source.activity.log.warn({ path: spell(this.file.inode.path()), caller: this.pid }, message);
  }
}
