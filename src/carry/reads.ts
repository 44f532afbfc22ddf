/** Who has read a file to its end, and how far that was. */
import { lastPid } from '../sys/last-pid.js';
import { isRunning } from '../sys/process.js';
import { without } from '../vfs/busy-tables.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { toRecorded } from '../vfs/moments.js';
import { descendsFrom, Job, type Process } from './jobs.js';

/** A job has "just" read a file for this long. */
export const RECENT_MS = 60_000;
const READS_OF_A_PROCESS = 4;
const MOST_PROCESSES = 256;

export class Read {
  readonly openedAt = performance.now();
  /** When it last read, once it has reached the end. */
  @recorded accessor time: number | undefined;
  /** True when appends came while livefs could not see how far it got. */
  @recorded accessor uncertain = false;
  /** Set while its handle is open: whether that has been left with content that is no longer the file's. */
  isLeftBehind?: () => boolean;
  /** The number of the first appended byte that such content lacks. */
  @recorded accessor ceiling: number | undefined;
  /** Processes with later pids were started after it. */
  @recorded accessor lastPid = lastPid();
  /** The offset at which it ended, and how many edits the file had had: see `AppendLog.endOf`. */
  @recorded accessor extent: readonly [end: number, edits: number] | undefined;
  /** The number of the first appended byte that it has not got: see AppendLog. */
  @recorded accessor reached: number;

  constructor(
    readonly process: Process,
    reached: number,
  ) {
    this.reached = reached;
  }

  toRecord() {
    const { process, reached, openedAt, time, uncertain, ceiling, lastPid, extent } = this;
    const read = time === undefined ? undefined : toRecorded(time);
    return ['read', process, reached, toRecorded(openedAt), read, uncertain, ceiling, lastPid, extent] as const;
  }

  /** Its job is owed nothing before that number. */
  skipTo(number: number): void {
    this.reached = Math.max(this.reached, number);
  }

  get isRecent(): boolean {
    return this.time !== undefined && performance.now() - this.time < RECENT_MS;
  }
}

/** A read, and the job in which it was made. */
export interface JobRead {
  readonly read: Read;
  readonly job: Job;
}

/** The last few closed reads of one process. Another close rewrites only their record. */
export class OwnReads {
  constructor(readonly list: Read[] = []) {}

  toRecord() {
    return ['own reads', this.list] as const;
  }
}

export class Reads {
  /** Those whose handles are open. */
  open = new Set<Read>();
  /** By pid, the least recent first. Marked by hand. */
  private closed = new Map<number, OwnReads>();

  constructor(closed: readonly OwnReads[] = []) {
    for (const { list } of closed) for (const read of list) this.close(read);
  }

  /** The open ones are in the records of their handles. */
  toRecord() {
    return ['reads', [...this.closed.values()]] as const;
  }

  get isEmpty(): boolean {
    return this.open.size === 0 && this.closed.size === 0;
  }

  close(read: Read): void {
    const { pid } = read.process;
    this.open = without(this.open, read);
    read.isLeftBehind = undefined;
    if (read.time === undefined) return;
    const known = this.closed.get(pid);
    const own = known ?? new OwnReads();
    checkpoint.changed(known ?? this);
    if (known) this.closed = without(this.closed, pid);
    this.closed.set(pid, own);
    if (own.list.push(read) > READS_OF_A_PROCESS) own.list.shift();
    if (this.closed.size > MOST_PROCESSES) this.thin();
  }

  /** The lowest number that anyone may yet need. */
  earliest(): number {
    return [...this.open, ...this.recent()].reduce((lowest, { reached }) => Math.min(lowest, reached), Infinity);
  }

  leftBehind(total: number): void {
    for (const read of this.open) {
      read.ceiling = read.isLeftBehind?.() ? (read.ceiling ?? total) : undefined;
    }
  }

  /**
   * The read that `actor` most likely made its new content from: that of the nearest job, and there the
   * latest. Content that was finished at `writtenAt` does not come from a read that began after that.
   */
  of(actor: Process, writtenAt = Infinity): JobRead | undefined {
    let best: (JobRead & { rank: number[] }) | undefined;
    for (const read of this.recent()) {
      const job = Job.of(read.process, actor);
      if (!job) continue;
      const rank = [read.openedAt > writtenAt, job.distance, job.readerGoesOn, -read.reached].map(Number);
      const differing = rank.findIndex((value, index) => value !== best?.rank[index]);
      if (!best || (rank[differing] ?? 0) < (best.rank[differing] ?? 0)) best = { read, job, rank };
    }
    return best;
  }

  /** Whether `writer`, a child of it or its job has read the file anew since `time`. */
  again(writer: Process, time: number): boolean {
    return this.recent().some(
      ({ openedAt, process }) =>
        openedAt > time &&
        (descendsFrom(process, writer) || (process.parent?.pid === writer.parent?.pid && Job.of(process, writer))),
    );
  }

  expire(): void {
    for (const [pid, own] of this.closed) if (!own.list.some(({ isRecent }) => isRecent)) this.closed.delete(pid);
  }

  recent(): Read[] {
    return [...this.open, ...[...this.closed.values()].flatMap(({ list }) => list)].filter(({ isRecent }) => isRecent);
  }

  /** A script that runs `cat` in a loop must not push others out: of the commands that have ended, a parent keeps its last few. */
  private thin(): void {
    const kept = new Map<number | undefined, number>();
    for (const [pid, { list }] of [...this.closed].reverse()) {
      const parent = list[0]?.process.parent?.pid;
      kept.set(parent, (kept.get(parent) ?? 0) + 1);
      if ((kept.get(parent) ?? 0) > 16 && !isRunning(pid)) this.closed.delete(pid);
    }
    for (const pid of this.closed.keys()) if (this.closed.size > MOST_PROCESSES * 0.75) this.closed.delete(pid);
  }
}
