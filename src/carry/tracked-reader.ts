import type { Admitted } from '../files/admit.js';
import { FileHandle, type Freeze } from '../files/file-handle.js';
import { sizeOf } from '../sys/io.js';
import { recorded } from '../vfs/checkpoint.js';
import { reads, writes } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import type { RecordKind } from '../vfs/records.js';
import type { Attr, Caller, IoMode, Later, LockRequest, Transfer } from '../vfs/types.js';
import type { AppendLog } from './append-log.js';
import { currentProcess, seenProcess } from './jobs.js';
import { Read } from './reads.js';
import type { AppendTracker } from './tracker.js';

/** What a later server needs of one. */
export type Tracking = readonly [
  observed: boolean,
  firstLog: AppendLog,
  sizeAtOpen: number,
  toldSize: number,
  reading: Read | undefined,
];

/**
 * A handle that notes how far it has read. While a file is being appended to, every read is served so
 * that this is exact. Otherwise the kernel may serve them, and the open counts as a read of the whole file.
 */
export class TrackedReader extends FileHandle {
  /** Whether its reads reach it. */
  readonly observed: boolean;
  protected readonly reading?: Read;
  private readonly firstLog: AppendLog;
  private readonly sizeAtOpen: number;
  @recorded private accessor toldSize: number;

  constructor(
    protected readonly tracker: AppendTracker,
    opened: Admitted,
    size: number,
    freeze?: Freeze,
    before?: Tracking,
  ) {
    const { file, flags, claim } = opened;
    const observed = !before && tracker.isAppendedTo(file);
    // On an inode of its own, only its own calls move the size that `sendfile` and `mmap` go by.
    super(opened, freeze ?? (observed && !writes(flags) ? { node: file.source.newVersion(file.inode) } : undefined));
    if (before) [this.observed, this.firstLog, this.sizeAtOpen, this.toldSize, this.reading] = before;
    else {
      this.observed = observed || this.role === 'appender';
      this.toldSize = this.sizeAtOpen = Math.min(freeze?.size ?? size, size);
      const [log, reached] = tracker.startOfRead(file, this.sizeAtOpen);
      this.firstLog = log;
      if (reads(flags) && claim.pid !== 0) {
        this.reading = new Read(currentProcess(claim.pid), reached);
        if (!this.observed && log.inode === file.inode) log.readTo(this.reading, this.sizeAtOpen);
      }
    }
    const { reading, firstLog: log } = this;
    if (!reading) return;
    reading.isLeftBehind = () => !this.current || log.inode !== this.file.inode;
    if (!this.observed || (this.sizeAtOpen === 0 && this.role === 'reader')) reading.time ??= reading.openedAt;
    log.reads.open.add(reading);
  }

  override get io(): IoMode {
    return this.observed && this.role === 'reader' ? 'direct' : super.io;
  }

  /** Whether it is a young reader of another process than the thread's, whose reads are not seen. */
  isUnobservedSince(ms: number, thread: number): boolean {
    const { reading } = this;
    if (!reading || this.observed || this.tail || reading.uncertain || this.freeze) return false;
    return performance.now() - reading.openedAt < ms && reading.process.pid !== seenProcess(thread).pid;
  }

  noteAppend(): void {
    const { reading } = this;
    if (!reading || this.observed || this.freeze?.size !== undefined || reading.uncertain) return;
    reading.uncertain = true;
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
      this.reach(Math.min(offset + got.length, most), got.length < size, got.length > 0);
      return got;
    });
  }

  /** Whoever takes a lock reads after that. */
  override lock(request: LockRequest, wait: boolean, caller: Caller): Later<void> {
    return after(super.lock(request, wait, caller), () => {
      const { reading } = this;
      if (!reading || this.observed || request.type === 'unlock' || reading.isLeftBehind?.()) return;
      [reading.reached, reading.time, reading.uncertain] = [this.firstLog.total, performance.now(), false];
    });
  }

  override release(): void {
    const { reading, firstLog } = this;
    if (reading && !this.observed) reading.time = performance.now();
    // A tail has shown all that came.
    if (reading && !this.observed && this.tail) [reading.reached, reading.uncertain] = [firstLog.total, false];
    if (reading) firstLog.reads.close(reading);
    if (this.role === 'writer' && this.passthrough) firstLog.edited();
    super.release();
  }

  protected get tracking(): Tracking {
    return [this.observed, this.firstLog, this.sizeAtOpen, this.toldSize, this.reading];
  }

  protected override kindAndMore(): [RecordKind, unknown] {
    return ['tracked reader', this.tracking];
  }

  private reach(end: number, atEndOfFile: boolean, gotAny: boolean): void {
    const { reading } = this;
    if (!reading || !(atEndOfFile || end >= this.sizeAtOpen)) return;
    reading.time = performance.now();
    if (!reading.isLeftBehind?.()) {
      reading.skipTo(this.firstLog.numberAt(end));
      // A read at the end of the file may begin beyond it.
      if (gotAny) this.firstLog.readTo(reading, end);
    } else if (reading.ceiling !== undefined && end >= sizeOf(this.fd)) reading.reached = reading.ceiling;
  }
}
