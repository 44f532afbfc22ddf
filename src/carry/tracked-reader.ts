import type { Admitted } from '../files/admit.js';
import { FileHandle, type Freeze } from '../files/file-handle.js';
import { sizeOf } from '../sys/io.js';
import { reads, writes } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import type { Attr, Caller, IoMode, Later, LockRequest, Transfer } from '../vfs/types.js';
import type { AppendLog } from './append-log.js';
import { processOf } from './jobs.js';
import type { Ledger } from './ledger.js';
import { Read } from './reads.js';

/**
 * A handle that notes how far it has read. While a file is being appended to, every read is served so
 * that this is exact. Otherwise the kernel may serve them, and the open counts as a read of the whole file.
 */
export class TrackedReader extends FileHandle {
  /** Whether its reads reach it. */
  readonly observed: boolean;
  protected readonly progress?: Read;
  private readonly firstLog: AppendLog;
  private readonly sizeAtOpen: number;
  private toldSize: number;

  constructor(
    protected readonly ledger: Ledger,
    opened: Admitted,
    size: number,
    freeze?: Freeze,
  ) {
    const { file, flags, claim } = opened;
    const observed = ledger.isAppendedTo(file);
    // On an inode of its own, only its own calls move the size that `sendfile` and `mmap` go by.
    super(opened, freeze ?? (observed && !writes(flags) ? { node: file.source.newVersion(file.inode) } : undefined));
    this.observed = observed || this.role === 'appender';
    this.toldSize = this.sizeAtOpen = Math.min(freeze?.size ?? size, size);
    const log = (this.firstLog = ledger.logOf(file));
    if (!reads(flags) || claim.pid === 0) return;
    const progress = (this.progress = new Read(processOf(claim.pid), log.numberAt(this.sizeAtOpen)));
    progress.isLeftBehind = () => !this.current || log.inode !== this.file.inode;
    if (!this.observed || (this.sizeAtOpen === 0 && this.role === 'reader')) progress.time = progress.openedAt;
    log.reads.open.add(progress);
  }

  override get io(): IoMode {
    return this.observed && this.role === 'reader' ? 'direct' : super.io;
  }

  /** Whether it is a young reader of another process than the thread's, whose reads are not seen. */
  isUnobservedSince(ms: number, thread: number): boolean {
    const { progress } = this;
    if (!progress || this.observed || this.tail || progress.uncertain || this.freeze) return false;
    return performance.now() - progress.openedAt < ms && progress.process.pid !== processOf(thread).pid;
  }

  noteAppend(): void {
    if (this.progress && !this.observed && this.freeze?.size === undefined) this.progress.uncertain = true;
  }

  override attr(caller?: Caller): Attr {
    const attr = super.attr(caller);
    this.toldSize = attr.size;
    return attr;
  }

  override read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    const bytes = super.read(size, offset, transfer);
    if (!this.observed) return bytes;
    const { toldSize } = this;
    return after(bytes, (got) => {
      // The kernel fills whole pages, and gives the program no more than the size that it knows.
      const most = !transfer.paging ? Infinity : this.role === 'reader' ? toldSize : this.sizeAtOpen;
      this.reach(Math.min(offset + got.length, most), got.length < size);
      return got;
    });
  }

  /** Whoever takes a lock reads after that. */
  override lock(request: LockRequest, wait: boolean, caller: Caller): Later<void> {
    return after(super.lock(request, wait, caller), () => {
      const { progress } = this;
      if (!progress || this.observed || request.type === 'unlock' || progress.isLeftBehind?.()) return;
      [progress.reached, progress.time, progress.uncertain] = [this.firstLog.total, performance.now(), false];
    });
  }

  override release(): void {
    const { progress, firstLog } = this;
    if (progress && !this.observed) progress.time = performance.now();
    // A tail has shown all that came.
    if (progress && !this.observed && this.tail) [progress.reached, progress.uncertain] = [firstLog.total, false];
    if (progress) firstLog.reads.close(progress);
    super.release();
  }

  private reach(end: number, atEndOfFile: boolean): void {
    const { progress } = this;
    if (!progress || !(atEndOfFile || end >= this.sizeAtOpen)) return;
    progress.time = performance.now();
    if (!progress.isLeftBehind?.()) progress.reached = Math.max(progress.reached, this.firstLog.numberAt(end));
    else if (progress.ceiling !== undefined && end >= sizeOf(this.fd)) progress.reached = progress.ceiling;
  }
}
