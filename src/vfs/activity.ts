/** What drivers and features report as they work. `self/` and the metrics are read from here. */
import type { Logger } from 'pino';
import { without } from './busy-tables.js';
import { codeOf, messageOf, Refusal } from './errors.js';
import { truncates } from './flags.js';
import { spell } from './names.js';
import { Programs } from './programs.js';
import { quotas } from './quotas.js';
import type { Handle } from './types.js';

/** Upper bounds of the latency buckets, in seconds. */
export const LATENCY_BOUNDS = [0.00001, 0.0001, 0.001, 0.01, 0.1, 1, 10];
const REFUSALS_KEPT = 100;
const REASON_LENGTH = 500;
const FILES_KEPT = 1000;
/** The name of the process that reads for `livefs top`, which must not mostly show itself. */
export const TOP_READER = 'livefs top';

export class OpStats {
  count = 0;
  errors = 0;
  /** How many of them `livefs top` made. */
  byTop = 0;
  seconds = 0;
  slowest = 0;
  readonly buckets = new Float64Array(LATENCY_BOUNDS.length);

  record(seconds: number, failed: boolean): void {
    this.count++;
    if (failed) this.errors++;
    this.seconds += seconds;
    if (seconds > this.slowest) this.slowest = seconds;
    const bucket = LATENCY_BOUNDS.findIndex((bound) => seconds <= bound);
    if (bucket >= 0) this.buckets[bucket] = (this.buckets[bucket] ?? 0) + 1;
  }
}

export interface FileTraffic {
  opens: number;
  read: number;
  written: number;
}

const noTraffic = (): FileTraffic => ({ opens: 0, read: 0, written: 0 });

/** Whose doing something was. Other users are not shown it. */
export interface Actor {
  readonly uid: number;
  readonly pid: number;
}

export interface OpenRecord extends Actor {
  readonly flags: number;
  readonly since: number;
  readonly traffic: FileTraffic;
  /** Set by a write or a close, which show that the program did get its descriptor. */
  used?: boolean;
}

export interface RefusalRecord extends Actor {
  readonly time: string;
  readonly path: string;
  readonly code: string;
  readonly reason: string;
}

export class Activity {
  readonly ops = new Map<string, OpStats>();
  handles = new Map<Handle, OpenRecord>();
  readonly files = new Map<string, FileTraffic>();
  readonly programs = new Programs();
  readonly refusals: RefusalRecord[] = [];
  refusalCount = 0;
  bytesRead = 0;
  bytesWritten = 0;

  constructor(readonly log: Logger) {
    quotas.descriptors.countWith((add) => this.handles.forEach(({ uid }) => add(uid, 1)));
    quotas.memory.countWith((add) => {
      // Readers of one content share its buffer.
      const seen = new Set<Buffer>();
      for (const [handle, { uid }] of this.handles)
        for (const buffer of handle.buffers?.() ?? []) {
          if (!seen.has(buffer)) add(uid, buffer.length);
          seen.add(buffer);
        }
    });
  }

  op(name: string): OpStats {
    let stats = this.ops.get(name);
    if (!stats) this.ops.set(name, (stats = new OpStats()));
    return stats;
  }

  /** A program's request has come, at `now` of `performance`. */
  called(op: OpStats, caller: Actor, now: number): void {
    if (this.programs.called(caller, now).command === TOP_READER) op.byTop++;
  }

  opened(handle: Handle, flags: number, { uid, pid }: Actor): OpenRecord {
    const usage = this.programs.usageOf({ uid, pid });
    usage.opens++;
    const traffic = usage.command === TOP_READER ? noTraffic() : this.trafficOf(handle.path());
    traffic.opens++;
    const record = { uid, pid, flags, since: Date.now(), traffic };
    this.handles.set(handle, record);
    return record;
  }

  /**
   * Ends a handle. The kernel can still fail an open after our answer, and then releases it unused.
   * The empty content of a truncating one must not be committed.
   */
  close(handle: Handle, abandoned: boolean): void {
    const record = this.handles.get(handle);
    this.handles = without(this.handles, handle);
    const neverOpened = record && truncates(record.flags) && handle.flush && !record.used;
    if ((abandoned || neverOpened) && handle.abandon) handle.abandon();
    else handle.release();
  }

  /** Bytes count for the caller, who may have inherited the descriptor. The kernel's own count for the opener. */
  read(open: OpenRecord, bytes: number, caller: Actor): void {
    this.programs.usageOf(caller.pid ? caller : open, true).read += bytes;
    this.bytesRead += bytes;
    open.traffic.read += bytes;
  }

  wrote(open: OpenRecord, bytes: number, caller: Actor): void {
    this.programs.usageOf(caller.pid ? caller : open, true).written += bytes;
    this.bytesWritten += bytes;
    open.traffic.written += bytes;
  }

  /** Notes a refusal, logs a bug, and passes over the everyday errors of the source. */
  failed(error: unknown, { uid, pid }: Actor): void {
    if (error instanceof Refusal) {
      const reason = error.message.slice(0, REASON_LENGTH);
      const record = { time: new Date().toISOString(), path: spell(error.path), uid, pid, code: error.code, reason };
      if (this.refusals.push(record) > REFUSALS_KEPT) this.refusals.shift();
      this.refusalCount++;
      this.log.debug({ path: record.path, caller: pid, code: record.code }, reason);
    } else if (!codeOf(error)) {
      this.log.error({ err: error }, 'a request failed unexpectedly');
    }
  }

  /** For work that was given up after its caller had gone: `self/errors` and the log both say so. */
  gaveUp(path: string, actor: Actor, outcome: string, cause: unknown): void {
    const reason = `${outcome}: ${messageOf(cause)}`;
    this.failed(new Refusal(codeOf(cause) ?? 'EIO', path, reason), actor);
    this.log.warn({ path: spell(path), caller: actor.pid, err: codeOf(cause) ? undefined : cause }, reason);
  }

  /** The files with the most traffic. An open counts as much as one page. */
  busiest(count: number): [string, FileTraffic][] {
    const weight = ({ opens, read, written }: FileTraffic) => opens * 4096 + read + written;
    return [...this.files].sort(([, a], [, b]) => weight(b) - weight(a)).slice(0, count);
  }

  private trafficOf(path: string): FileTraffic {
    let traffic = this.files.get(path);
    if (traffic) return traffic;
    if (this.files.size >= FILES_KEPT + this.handles.size * 2) {
      const keep = new Set([...this.busiest(FILES_KEPT / 2).map(([, kept]) => kept)]);
      for (const open of this.handles.values()) keep.add(open.traffic);
      for (const [name, its] of this.files) if (!keep.has(its)) this.files.delete(name);
    }
    this.files.set(path, (traffic = noTraffic()));
    return traffic;
  }
}
