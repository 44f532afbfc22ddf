import { constants } from 'node:fs';
import { truncation } from '../change/change.js';
import { wasDoneFor } from '../change/intent.js';
import type { Admitted } from '../files/admit.js';
import { hasBegun } from '../files/end-write.js';
import { LARGE_WRITE, type FileHandle } from '../files/file-handle.js';
import type { LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import { sizeOf } from '../sys/io.js';
import { duplicate } from '../sys/linux/descriptors.js';
import { callerFor } from '../vfs/callers.js';
import { recorded } from '../vfs/checkpoint.js';
import { fail } from '../vfs/errors.js';
import { appends, KEEP_SIZE, reads, truncates } from '../vfs/flags.js';
import { after, resuming, waitWhile } from '../vfs/later.js';
import { fromRecorded, toRecorded } from '../vfs/moments.js';
import type { RecordKind } from '../vfs/records.js';
import type { Attr, Caller, Later, Transfer } from '../vfs/types.js';
import { isText, startOf } from './evidence.js';
import type { Moved } from './hand-over.js';
import { insert } from './in-place.js';
import { appendingProcess, Job, seenProcess, type Process } from './jobs.js';
import { Origin } from './origin.js';
import { Race } from './race.js';
import type { JobRead } from './reads.js';
import { TrackedReader, type Tracking } from './tracked-reader.js';
import type { AppendTracker } from './tracker.js';

/** The first append to a quiet file waits this long for those who have only just begun to read it. */
const READER_GRACE_MS = 250;
const YOUNG_MS = 1000;
/** An appender that has truncated the file writes its new content for this long. */
const REFILL_MS = 5000;

export type WriterTracking = readonly [
  tracking: Tracking,
  opener: Process,
  rewrites: JobRead | undefined,
  served: boolean,
  appendsFrom: number,
  refillsUntil: number,
  cameFrom: Moved | undefined,
  originFd?: number,
  hasCarried?: boolean,
];

/** A handle whose appends are noted, and whose other writes and truncations keep clear of others' appends. */
export class TrackedWriter extends TrackedReader {
  readonly served: boolean;
  readonly opener: Process;
  /** The first file that it has gone on from, whose inode the kernel still has it on. */
  @recorded accessor cameFrom: Moved | undefined;
  @recorded accessor origin: Origin | undefined;
  /** It has put others' appends behind the content that it is writing. */
  @recorded private accessor hasCarried = false;
  /** It is a program's redirected output, which is written from start to end. */
  private readonly isOutput: boolean;
  /** Where another's append first landed in its way. From there on it appends too. */
  @recorded private accessor appendsFrom = Infinity;
  @recorded private accessor refillsUntil = 0;
  /** The read that its job had made when it was opened. */
  private readonly rewrites?: JobRead;

  constructor(tracker: AppendTracker, opened: Admitted, size: number, before?: WriterTracking) {
    super(tracker, opened, size, undefined, before?.[0]);
    const { file, flags, claim } = opened;
    this.isOutput = this.role === 'writer' && truncates(flags) && !reads(flags);
    if (before) {
      [, this.opener, this.rewrites, this.served, this.appendsFrom, , this.cameFrom] = before;
      this.hasCarried = before[8] ?? false;
      this.refillsUntil = before[5] && fromRecorded(before[5]);
      return;
    }
    this.opener = seenProcess(claim.pid);
    this.rewrites = this.role === 'writer' && !reads(flags) ? tracker.readBy(file.inode, claim.pid) : undefined;
    this.served = this.isOutput || this.observed || this.rewrites !== undefined;
    if (truncates(flags)) this.refillsUntil = performance.now() + REFILL_MS;
    this.hasCarried = truncates(flags) && size > 0;
  }

  /** Whether it belongs to someone else than `job`. */
  isOutside(job: Job): boolean {
    return !job.includes(this.opener);
  }

  /** Its appends go to the file that `fd` has open from now on, unless that file's share modes are against it. */
  follow(to: LiveFile, fd: number, moved: Moved): boolean {
    const origin = this.origin ?? new Origin(this.file, duplicate(this.fd), this);
    if (this.moveTo(to, fd)) [this.origin, this.cameFrom] = [origin, this.cameFrom ?? moved];
    else if (origin !== this.origin) origin.close();
    // The kernel may remember the file that it was last shown, whose inode number is now free to be used again.
    origin.file.expireAttr();
    return this.file === to;
  }

  override attr(caller?: Caller): Attr {
    const { source } = this.file;
    const behind = this.lockedFile === this.file ? undefined : this.origin;
    return behind ? source.attrOf(source.disk.ref(behind.base.fd).stat()) : super.attr(caller);
  }

  override read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    if (this.lockedFile !== this.file) this.returnToOrigin();
    return super.read(size, offset, transfer);
  }

  override resize(size: number, caller: Caller): Later<void> {
    this.returnToOrigin();
    this.refillsUntil = performance.now() + REFILL_MS;
    return after(super.resize(size, caller), () => {
      this.hasCarried = (this.tracker.find(this.file.inode)?.appends.at(-1)?.at ?? -1) >= size;
      this.appendsFrom = Infinity;
    });
  }

  override allocate(mode: number, offset: number, length: number, caller: Caller): Later<void> {
    // Loggers set blocks aside for what they are going to append.
    if (mode !== KEEP_SIZE) this.returnToOrigin();
    return super.allocate(mode, offset, length, caller);
  }

  override release(): void {
    super.release();
    this.origin?.close();
  }

  override write(data: Buffer, offset: number, transfer: Transfer): Later<number> {
    const atEnd = appends(transfer.flags) && !transfer.paging;
    if (!atEnd) this.returnToOrigin();
    if (!atEnd) this.tracker.find(this.file.inode)?.edited();
    if (transfer.paging || hasBegun(transfer.caller)) return super.write(data, offset, transfer);
    if (wasDoneFor(transfer.caller)) {
      if (this.isOutput) this.appendsFrom = offset + data.length;
      return this.synced(data.length, transfer);
    }
    const { file } = this;
    if (atEnd && (this.refillsUntil === 0 || performance.now() > this.refillsUntil))
      return after(this.letYoungReadersFinish(transfer.caller), () => super.write(data, offset, transfer));
    const undisturbed = !file.busy && data.length < LARGE_WRITE && !this.tracker.find(file.inode)?.appends.length;
    if (!this.served || (undisturbed && this.appendsFrom === Infinity)) return super.write(data, offset, transfer);
    const written = file.inTurn(() => file.withAppendsPaused(() => this.writeAround(data, offset, transfer)));
    return this.synced(written, transfer);
  }

  protected override appended(offset: number, data: Buffer, { caller }: Transfer): void {
    const [log, process] = [this.tracker.logOf(this.file), appendingProcess(caller.pid)];
    let unseenWriter = false;
    for (const handle of this.file.handles.size > this.file.appenders ? this.file.handles : []) {
      if (!(handle instanceof TrackedReader) || handle.role === 'appender') continue;
      handle.noteAppend();
      if (!(handle instanceof TrackedWriter)) continue;
      unseenWriter ||= !handle.served;
      const inItsWay = handle.isOutput && handle.appendsFrom === Infinity;
      if (inItsWay && !Job.of(handle.opener, handle.opener)?.includes(process)) handle.appendsFrom = offset;
    }
    // A deleted file's content goes with its last descriptor, perhaps before its name is filled again.
    log.add(offset, data.length, process, caller, unseenWriter || this.file.inode.nlink === 0 ? data : undefined);
  }

  protected override kindAndMore(): [RecordKind, WriterTracking] {
    const { tracking, opener, rewrites, served, appendsFrom, refillsUntil, cameFrom } = this;
    const until = refillsUntil && toRecorded(refillsUntil);
    return [
      'tracked writer',
      [tracking, opener, rewrites, served, appendsFrom, until, cameFrom, this.origin?.base.fd, this.hasCarried],
    ];
  }

  /** A handle that does more than append is working on the file that it opened, and stays there from then on. */
  private returnToOrigin(): void {
    const { origin } = this;
    if (!origin) return;
    if (!this.moveTo(origin.file, origin.base.fd)) fail('EBUSY');
    this.origin = this.cameFrom = undefined;
    origin.close();
    origin.file.expireAttr();
  }

  /** Their reads cannot be seen, so an append that they may or may not get would be doubled. */
  private letYoungReadersFinish({ pid }: Caller): Later<void> {
    const { file } = this;
    const isYoung = (handle: FileHandle) => handle instanceof TrackedReader && handle.isUnobservedSince(YOUNG_MS, pid);
    if (file.handles.size <= file.appenders) return undefined;
    return waitWhile(() => [...file.handles].some(isYoung), READER_GRACE_MS);
  }

  private writeAround(data: Buffer, offset: number, transfer: Transfer): Later<number> {
    const { tracker, file } = this;
    // A long-running output does not turn into a rewrite because its shell looks at the file.
    const isRewrite = !this.isOutput || this.rewrites?.read.isRecent;
    const race = isRewrite ? Race.of(tracker, 'write', file, transfer.caller) : undefined;
    const inTheWay = race?.appends.find(({ at }) => at !== undefined)?.at;
    const start = appends(transfer.flags) ? (inTheWay ?? offset) : offset;
    if (race && inTheWay !== undefined && start <= inTheWay && inTheWay < start + data.length) {
      this.enforceLocks({ type: 'write', offset: start }, transfer);
      return closing(file.open(constants.O_RDWR), (fd) => this.writeBefore(race, fd, inTheWay, data, start, transfer));
    }
    const interleaves = offset + data.length > this.appendsFrom;
    if (interleaves) tracker.monitor.counts.interleaved++;
    return this.writeNow(data, interleaves ? sizeOf(this.fd) : offset, transfer, interleaves);
  }

  /** Moves the appends that lie from `at` on out of the way, or else writes as in a plain folder. */
  private async writeBefore(race: Race, fd: number, at: number, data: Buffer, start: number, transfer: Transfer) {
    const { tracker, file } = this;
    const [moved, owed] = [sizeOf(fd) - at, race.appends.filter((append) => append.at !== undefined)];
    race.learn({ binary: !isText(start === 0 ? data : await startOf(fd, start), data) });
    if (race.sort(owed).kept.length > 0)
      await race.unlessFull(insert(tracker, file, at, data, transfer.caller, transfer.caller, start));
    const sorted = race.sort(owed);
    if (sorted.kept.length > 0) {
      race.carried(file, moved);
      this.hasCarried = true;
      this.appendsFrom = this.isOutput ? start + data.length : Infinity;
      return data.length;
    }
    await race.leave(file, sorted, { fd });
    this.appendsFrom = Infinity;
    // In a plain folder they would not lie here any more.
    const cut = () => ({ ...truncation(file.inode, fd, at, callerFor(transfer.caller), 'truncate'), handle: this });
    return resuming(this.hasCarried && file.files.changes.apply(cut()), () => this.writeNow(data, start, transfer));
  }
}
