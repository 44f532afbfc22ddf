/**
 * The recent appends to one file, and the recent reads of it.
 *
 * Appended bytes are numbered in the order in which they came. Those numbers stay as they are when the
 * file's content moves, so a read is remembered as the number of the first byte that it did not get.
 */
import type { Splice } from '../change/change.js';
import { moved, type FileListener } from '../files/listener.js';
import { liveOf } from '../files/live-file.js';
import type { Claim } from '../sharing/share-table.js';
import type { Inode } from '../source/inode.js';
import type { Identity } from '../sys/disk.js';
import { readOffThread } from '../sys/io.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { fromRecorded, toRecorded } from '../vfs/moments.js';
import type { RecordOf } from '../vfs/revival.js';
import { isCopier } from './evidence.js';
import { Job, type Process } from './jobs.js';
import { Reads, RECENT_MS, type Read } from './reads.js';

const MOST_APPENDS = 100_000;
/** For the appends that are no longer in the file, or might be overwritten unseen. */
export const MOST_SAVED = 32 << 20;
/** Appends of one process are joined for this long, so that old ones can still be let go of. */
const JOIN_MS = 1000;

export interface Append {
  /** The number of its first byte. */
  readonly from: number;
  length: number;
  readonly process: Process;
  readonly writer: Identity;
  readonly time: number;
  /** Where it lies in the file, while it does. */
  at?: number;
  bytes?: Buffer;
}

/** Some appends, by the number of the first byte of each and its length. */
export type Numbers = readonly (readonly [from: number, length: number])[];

export const numbersOf = (appends: Append[]): Numbers => appends.map(({ from, length }) => [from, length]);

const savedIn = (appends: Append[]) => appends.reduce((sum, { bytes }) => sum + (bytes?.length ?? 0), 0);

const fieldsOf = ({ from, length, process, writer: { uid, gid, pid }, time, at, bytes }: Append) =>
  [from, length, process, uid, gid, pid, toRecorded(time), at, bytes] as const;

function appendOf([from, length, process, uid, gid, pid, time, at, bytes]: ReturnType<typeof fieldsOf>): Append {
  return { from, length, process, writer: { uid, gid, pid }, time: fromRecorded(time), at, bytes };
}

/** An append that came after its log was last recorded as a whole. */
export class Addition {
  constructor(
    private readonly log: AppendLog,
    readonly append: Append,
  ) {}

  toRecord() {
    return ['addition', this.log, fieldsOf(this.append)] as const;
  }
}

export class AppendLog implements FileListener {
  /** Whether it is its file's log still. */
  @recorded accessor assigned = false;
  /** The file's last open for writing. */
  @recorded accessor lastWriter: Claim | undefined;
  private additions: Addition[] = [];
  /** Marked by hand, as `total` is: a new append gets a record of its own. */
  appends: Append[] = [];
  /** The number of the next byte. Marked by hand. */
  total = 0;
  private saved = 0;
  /** Counts changes other than appends, of which only the first after a read matters. */
  @recorded private accessor edits = 0;
  private readSinceEdit = true;
  @recorded accessor inode: Inode;

  /** The log goes with the name when another file takes that. */
  constructor(
    inode: Inode,
    readonly reads = new Reads(),
  ) {
    this.inode = inode;
  }

  static revived([, inode, reads, assigned, lastWriter, total, appends, edits]: RecordOf<AppendLog>): AppendLog {
    const log = Object.assign(new AppendLog(inode, reads), { assigned, lastWriter, total });
    log.edits = edits || 0;
    log.appends = appends.map(appendOf);
    log.saved = savedIn(log.appends);
    return log;
  }

  toRecord() {
    const { inode, reads, assigned, lastWriter, total, appends } = this;
    return ['append log', inode, reads, assigned, lastWriter, total, appends.map(fieldsOf), this.edits] as const;
  }

  /** Has it recorded as a whole. */
  changed(): void {
    for (const addition of this.additions.splice(0)) checkpoint.drop(addition);
    checkpoint.changed(this);
  }

  /** For a later server. The log's own record may have the start of it, or all. */
  addAgain([, , fields]: RecordOf<Addition>): undefined {
    const { from, length, at = 0, bytes, ...rest } = appendOf(fields);
    const known = this.total - from;
    if (known >= length) return;
    this.appends.push({
      ...rest,
      from: this.total,
      length: length - known,
      at: at + known,
      bytes: bytes?.subarray(known),
    });
    this.saved += bytes ? length - known : 0;
    this.total = from + length;
  }

  get hasRecentAppends(): boolean {
    return performance.now() - (this.appends.at(-1)?.time ?? -Infinity) < RECENT_MS;
  }

  /** Notes the offset at which a read has ended. */
  readTo(read: Read, end: number): void {
    read.extent = [end, this.edits];
    this.readSinceEdit = true;
  }

  /** The file may have changed other than by an append. */
  edited(): void {
    if (!this.readSinceEdit) return;
    this.readSinceEdit = false;
    this.edits++;
  }

  /** Where a read ended, if the file has only been appended to since. Writes that the kernel serves cannot be seen. */
  endOf({ extent }: Read): number | undefined {
    const unseen = [...(liveOf(this.inode)?.handles ?? [])].some(
      ({ role, passthrough }) => role === 'writer' && passthrough,
    );
    return extent?.[1] === this.edits && !unseen ? extent[0] : undefined;
  }

  /** Whether a copier in the actor's job has read the file as it still is, up to an end that `fits`. */
  wasCopied(actor: Process, fits: (end: number) => boolean): boolean {
    const copies = this.reads.recent().filter(({ process }) => isCopier(process.name) && Job.of(process, actor));
    return copies.some((read) => fits(this.endOf(read) ?? -1));
  }

  /** With `copy`, it outlasts being overwritten. */
  add(at: number, length: number, process: Process, { uid, gid, pid }: Identity, copy?: Buffer): void {
    const [last, time] = [this.appends.at(-1), performance.now()];
    const bytes = copy && this.saved + length <= MOST_SAVED ? Buffer.from(copy) : undefined;
    this.saved += bytes?.length ?? 0;
    const continues = last?.at === at - (last?.length ?? 0) && last.process.pid === process.pid;
    const joins = continues && !bytes && !last.bytes && last.writer.uid === uid && time - last.time < JOIN_MS;
    const append = { from: this.total, length, process, writer: { uid, gid, pid }, time, at, bytes };
    if (joins) last.length += length;
    else this.appends.push(append);
    if (checkpoint.enabled) this.record(append, joins);
    this.total += length;
    if (this.appends.length <= MOST_APPENDS) return;
    this.appends = joined(this.appends, MOST_APPENDS / 2);
    this.changed();
  }

  /** The number of the first appended byte at or after an offset in the file. */
  numberAt(offset: number): number {
    let number = this.total;
    for (let index = this.appends.length - 1; index >= 0; index--) {
      const { at, from, length } = this.appends[index] as Append;
      if (at === undefined || at + length <= offset) break;
      number = from + Math.max(offset - at, 0);
    }
    return number;
  }

  /** What others than `job` have appended from a number on, as far as it can still be had. */
  since(number: number, job: Job): Append[] {
    if (number >= this.total) return [];
    this.split((append) => number - append.from);
    return this.appends
      .slice(this.appends.findLastIndex(({ from }) => from < number) + 1)
      .filter(({ process, at, bytes }) => (at !== undefined || bytes) && !job.includes(process));
  }

  /** Makes an append begin at this offset, if one lies across it. */
  splitAt(offset: number): void {
    this.split(({ at }) => offset - (at ?? Infinity));
  }

  /** Notes that these appends now lie one after the other, from an offset on. */
  place(numbers: Numbers, offset: number): void {
    let index = 0;
    // A later server may have them cut in other places.
    for (const [from, length] of numbers) {
      while ((this.appends[index]?.from ?? Infinity) < from) index++;
      if (this.appends[index]?.from !== from) this.split((append) => from - append.from);
      while ((this.appends[index]?.from ?? Infinity) < from) index++;
      for (let append; (append = this.appends[index]) && append.from < from + length; index++) {
        if (append.from + append.length > from + length) this.split((each) => from + length - each.from);
        append.at = offset + append.from - from;
      }
      offset += length;
    }
    this.changed();
  }

  /** A rewrite folds appends into its content. Another job that read before them may still replace that. */
  async save(fd: number, splice: Splice): Promise<void> {
    const wanted = splice.whole ? this.reads.earliest() : Infinity;
    if (wanted >= this.total) return;
    this.split((append) => wanted - append.from);
    this.splitAt(splice.end);
    const losing = this.appends.filter(
      ({ from, at, bytes }) => from >= wanted && !bytes && at !== undefined && at < splice.end,
    );
    const [start, last] = [losing[0]?.at, losing.at(-1)];
    const end = last && (last.at ?? 0) + last.length;
    if (start === undefined || end === undefined || end <= start || this.saved + end - start > MOST_SAVED) return;
    const spans = losing.map(({ at = 0, length }) => [at - start, at - start + length] as const);
    const all = await readOffThread(fd, end - start, start).catch(() => Buffer.alloc(0));
    for (const [index, append] of losing.entries()) {
      const bytes = all.subarray(...(spans[index] ?? []));
      if (bytes.length === append.length) this.saved += (append.bytes = bytes).length;
    }
    this.changed();
  }

  follow(splice: Splice): void {
    this.edited();
    this.reads.leftBehind(this.total);
    if (this.appends.length === 0) return;
    for (const offset of [splice.start, splice.end]) this.splitAt(offset);
    for (const append of this.appends) {
      if (append.at === undefined || append.at < splice.start) continue;
      append.at = append.at >= splice.end ? moved(append.at, splice) : undefined;
      // What an edit, a drain or a truncation removes was meant to go.
      if (append.at === undefined && !splice.whole) append.bytes = undefined;
    }
    const wanted = this.reads.earliest();
    this.keep(({ from, length, at }) => at !== undefined || from + length > wanted);
  }

  /** Forgets what is no longer recent. */
  expire(): void {
    this.reads.expire();
    const oldest = performance.now() - RECENT_MS - JOIN_MS;
    this.keep(({ time }) => time > oldest);
  }

  /** The last one stays while it is recent, since it shows that the file is being appended to. */
  private keep(wanted: (append: Append) => boolean): void {
    const last = this.hasRecentAppends ? this.appends.at(-1) : undefined;
    if (this.appends.length > 0) this.changed();
    this.appends = this.appends.filter((append) => append === last || wanted(append));
    this.saved = savedIn(this.appends);
  }

  /** Its copy stays whole when the log cuts the append. */
  private record(append: Append, joins: boolean): void {
    let addition = this.additions.at(-1);
    if (joins && addition) addition.append.length += append.length;
    else this.additions.push((addition = new Addition(this, { ...append })));
    checkpoint.keep(addition);
  }

  /** Cuts the last append for which `into` gives a length within it. */
  private split(into: (append: Append) => number): void {
    const index = this.appends.findLastIndex((append) => into(append) > 0);
    const first = this.appends[index];
    const length = first ? into(first) : 0;
    if (!first || length >= first.length) return;
    const { from, at, bytes } = first;
    const rest = { from: from + length, length: first.length - length, bytes: bytes?.subarray(length) };
    this.appends.splice(index + 1, 0, { ...first, ...rest, at: at === undefined ? undefined : at + length });
    [first.length, first.bytes] = [length, bytes?.subarray(0, length)];
  }
}

/** Joins neighbours of one user among the first `count`. They are then nobody's own, and so are always carried. */
function joined(appends: Append[], count: number): Append[] {
  const result: Append[] = [];
  for (const [index, append] of appends.entries()) {
    const last = result.at(-1);
    const adjoins =
      last?.at !== undefined && last.at + last.length === append.at && last.from + last.length === append.from;
    if (index >= count || !adjoins || last.bytes || append.bytes || last.writer.uid !== append.writer.uid)
      result.push(append);
    else
      result[result.length - 1] = {
        ...append,
        from: last.from,
        at: last.at,
        length: last.length + append.length,
        process: { ...last.process, pid: 0 },
      };
  }
  return result.slice(-MOST_APPENDS * 0.75);
}
