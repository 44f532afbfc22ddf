import { setTimeout as sleep } from 'node:timers/promises';
import type { Admitted } from '../files/admit.js';
import { hasBegun } from '../files/end-write.js';
import { LARGE_WRITE } from '../files/file-handle.js';
import { wasDoneFor } from '../files/intent.js';
import { sizeOf } from '../sys/io.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { appends, reads, truncates } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import { fromRecorded, toRecorded } from '../vfs/moments.js';
import type { Caller, Later, Transfer } from '../vfs/types.js';
import type { Moved } from './hand-over.js';
import { insert, truncateKeeping } from './in-place.js';
import { Job, seenProcess, type Process } from './jobs.js';
import type { Ledger } from './ledger.js';
import type { JobRead } from './reads.js';
import { TrackedReader, type Tracking } from './tracked-reader.js';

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
];

/** A handle whose appends are noted, and whose other writes and truncations keep clear of others' appends. */
export class TrackedWriter extends TrackedReader {
  readonly served: boolean;
  readonly opener: Process;
  /** The first file that it has gone on from, whose inode the kernel still has it on. */
  cameFrom?: Moved;
  /** It is a program's redirected output, which is written from start to end. */
  private readonly isOutput: boolean;
  /** Where another's append first landed in its way. From there on it appends too. */
  private appendsFrom = Infinity;
  private refillsUntil = 0;
  /** The read that its job had made when it was opened. */
  private readonly rewrites?: JobRead;

  constructor(ledger: Ledger, opened: Admitted, size: number, before?: WriterTracking) {
    super(ledger, opened, size, undefined, before?.[0]);
    const { file, flags, claim } = opened;
    this.isOutput = this.role === 'writer' && truncates(flags) && !reads(flags);
    if (before) {
      [, this.opener, this.rewrites, this.served, this.appendsFrom, , this.cameFrom] = before;
      this.refillsUntil = before[5] && fromRecorded(before[5]);
      return;
    }
    this.opener = seenProcess(claim.pid);
    this.rewrites = this.role === 'writer' && !reads(flags) ? ledger.readBy(file.inode, claim.pid) : undefined;
    this.served = this.isOutput || this.observed || this.rewrites !== undefined;
    if (truncates(flags)) this.refillsUntil = performance.now() + REFILL_MS;
  }

  /** Whether it belongs to someone else than `job`. */
  isOutside(job: Job): boolean {
    return !job.includes(this.opener);
  }

  override write(data: Buffer, offset: number, transfer: Transfer): Later<number> {
    if (transfer.paging || hasBegun(transfer.caller)) return super.write(data, offset, transfer);
    const atEnd = appends(transfer.flags);
    if (wasDoneFor(transfer.caller)) {
      if (this.isOutput) this.appendFrom(offset + data.length);
      return this.synced(data.length, transfer);
    }
    const { file } = this;
    if (atEnd && (this.refillsUntil === 0 || performance.now() > this.refillsUntil))
      return after(this.letYoungReadersFinish(transfer.caller), () => super.write(data, offset, transfer));
    const undisturbed = !file.busy && data.length < LARGE_WRITE && !this.ledger.find(file.inode)?.appends.length;
    if (!this.served || (undisturbed && this.appendsFrom === Infinity)) return super.write(data, offset, transfer);
    const written = file.inTurn(() => file.withAppendsPaused(() => this.writeAround(data, offset, transfer)));
    return this.synced(written, transfer);
  }

  protected override truncate(size: number, caller: Caller): Later<void> {
    this.refillsUntil = performance.now() + REFILL_MS;
    this.appendFrom(Infinity);
    return truncateKeeping(this.ledger, this.file, this.fd, size, caller, 'truncate');
  }

  protected override appended(offset: number, data: Buffer, { caller }: Transfer): void {
    const [log, process] = [this.ledger.logOf(this.file), seenProcess(caller.pid)];
    let unseenWriter = false;
    for (const handle of this.file.handles.size > this.file.appenders ? this.file.handles : []) {
      if (!(handle instanceof TrackedReader) || handle.role === 'appender') continue;
      handle.noteAppend();
      if (!(handle instanceof TrackedWriter)) continue;
      unseenWriter ||= !handle.served;
      const inItsWay = handle.isOutput && handle.appendsFrom === Infinity;
      if (inItsWay && !Job.of(handle.opener, handle.opener)?.includes(process)) handle.appendFrom(offset);
    }
    log.add(offset, data.length, process, caller, unseenWriter ? data : undefined);
  }

  protected override kindAndMore(): [string, WriterTracking] {
    const { tracking, opener, rewrites, served, appendsFrom, refillsUntil, cameFrom } = this;
    const until = refillsUntil && toRecorded(refillsUntil);
    return ['tracked writer', [tracking, opener, rewrites, served, appendsFrom, until, cameFrom]];
  }

  private appendFrom(offset: number): void {
    this.appendsFrom = offset;
    checkpoint.changed(this);
  }

  /** Their reads cannot be seen, so an append that they may or may not get would be doubled. */
  private letYoungReadersFinish({ pid }: Caller): Later<void> {
    const { file } = this;
    const young = () =>
      file.handles.size > file.appenders &&
      [...file.handles].some((handle) => handle instanceof TrackedReader && handle.isUnobservedSince(YOUNG_MS, pid));
    if (!young()) return undefined;
    return (async () => {
      for (const start = performance.now(); young() && performance.now() - start < READER_GRACE_MS;) await sleep(1);
    })();
  }

  private writeAround(data: Buffer, offset: number, transfer: Transfer): Later<number> {
    const { ledger, file } = this;
    const log = ledger.logOf(file);
    const atEnd = appends(transfer.flags);
    const interleaves = offset + data.length > this.appendsFrom;
    // A long-running output does not turn into a rewrite because its shell looks at the file.
    const found =
      this.isOutput && !this.rewrites?.read.isRecent ? undefined : ledger.readBy(file.inode, transfer.caller.pid);
    const inTheWay = found && log.since(found.read.reached, found.job).find(({ at }) => at !== undefined)?.at;
    const start = atEnd ? (inTheWay ?? offset) : offset;
    if (found && inTheWay !== undefined && start <= inTheWay && inTheWay < start + data.length) {
      return (async () => {
        this.enforceLocks({ type: 'write', offset: start }, transfer);
        const moved = sizeOf(this.fd) - inTheWay;
        await insert(ledger, file, inTheWay, data, transfer.caller, start);
        ledger.carried('write', moved, found);
        if (this.isOutput) this.appendFrom(start + data.length);
        return data.length;
      })();
    }
    if (interleaves) ledger.counts.interleaved++;
    return this.writeNow(data, interleaves ? sizeOf(this.fd) : offset, transfer, interleaves);
  }
}
