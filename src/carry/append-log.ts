/**
 * The recent appends to one file, and the recent reads of it.
 *
 * Appended bytes are numbered in the order in which they came. Those numbers stay as they are when the
 * file's content moves, so a read is remembered as the number of the first byte that it did not get.
 */
import { moved, type FileListener, type Splice } from '../files/listener.js';
import type { Inode } from '../source/inode.js';
import type { Identity } from '../sys/disk.js';
import { readOffThread } from '../sys/io.js';
import type { Job, Process } from './jobs.js';
import { RECENT_MS, Reads } from './reads.js';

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

export class AppendLog implements FileListener {
  readonly reads = new Reads();
  appends: Append[] = [];
  /** The number of the next byte. */
  total = 0;
  private saved = 0;

  /** The log goes with the name when another file takes that. */
  constructor(public inode: Inode) {}

  get hasRecentAppends(): boolean {
    return performance.now() - (this.appends.at(-1)?.time ?? -Infinity) < RECENT_MS;
  }

  /** With `copy`, it outlasts being overwritten. */
  add(at: number, length: number, process: Process, { uid, gid, pid }: Identity, copy?: Buffer): void {
    const [last, time] = [this.appends.at(-1), performance.now()];
    const bytes = copy && this.saved + length <= MOST_SAVED ? Buffer.from(copy) : undefined;
    this.saved += bytes?.length ?? 0;
    const continues = last?.at === at - (last?.length ?? 0) && last.process.pid === process.pid;
    if (continues && !bytes && !last.bytes && last.writer.uid === uid && time - last.time < JOIN_MS)
      last.length += length;
    else this.appends.push({ from: this.total, length, process, writer: { uid, gid, pid }, time, at, bytes });
    this.total += length;
    if (this.appends.length > MOST_APPENDS) this.appends = joined(this.appends, MOST_APPENDS / 2);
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
  place(appends: Append[], offset: number): void {
    for (const append of appends) [append.at, offset] = [offset, offset + append.length];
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
  }

  follow(splice: Splice): void {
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
    this.appends = this.appends.filter((append) => append === last || wanted(append));
    this.saved = this.appends.reduce((sum, { bytes }) => sum + (bytes?.length ?? 0), 0);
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
