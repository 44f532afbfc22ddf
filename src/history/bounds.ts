/** Keeping the store within its size, its age, its versions for one file, and what the disk can spare. */
import type { FileRef, Usage } from '../sys/disk.js';
import { reserveOf, tookRoom, type Reclaimable } from '../sys/room.js';
import { attempt, fail } from '../vfs/errors.js';
import type { Ledger } from './ledger.js';
import type { Store } from './store.js';
import { ageOf, BLOCK, hasContent, type Entry } from './version.js';

export interface Limits {
  readonly bytes: number;
  readonly ageMs: number;
  readonly versions: number;
  /** How long what was deleted is kept. */
  readonly deletedMs: number;
}

export type DropReason = 'size' | 'age' | 'versions' | 'disk_low';

const USAGE_FRESH_MS = 100;
const SLICE_MS = 2;
/** A file with this many versions within this time pays for its next one itself. */
const BUSY = { versions: 5, ms: 60_000 };
/** How long the largest of the new versions is safe, although it would be the first to go. */
const SPARED_MS = 600_000;
/** A file that a person wrote and soon deleted passes for scratch. So other floods leave scratch this much of the store. */
const SCRATCH_SHARE = 1 / 16;
const MOST_MARKS = 100_000;
/** An undo whose command has stopped reading must not lift the bounds for good. */
const PAUSE_MS = 30_000;

/** Where the bounds remove things. */
export interface Shelves {
  readonly marks: ReadonlySet<Entry>;
  remove(entry: Entry, reason?: DropReason): void;
}

const isDeleted = ({ kind }: Entry) => kind === 'file' || kind === 'symlink' || kind === 'folder';

/** Of one file's versions: a deleted one that seems to repeat the one before, else a scratch file, else the oldest. */
function leastMissed(versions: readonly Entry[]): Entry | undefined {
  const repeats = ({ size, crc32 }: Entry, at: number) => {
    const before = versions[at];
    return size !== undefined && size === before?.size && (crc32 ?? before.crc32) === (before.crc32 ?? crc32);
  };
  const between = versions.slice(1, -1);
  return between.find(repeats) ?? between.find(({ scratch }) => scratch) ?? versions[0];
}

/** What history may hold of a disk on which it holds `held`: half of what would be free without it, less a reserve. */
export function spareRoom(usage: Usage, held: number): number {
  const { blockSize, blocks, availableBlocks, files, freeFiles } = usage;
  if (blocks === 0) return Infinity;
  const free = freeFiles < files / 100 ? 0 : availableBlocks * blockSize;
  return Math.max((held + free - reserveOf(usage)) / 2, 0);
}

export class Bounds implements Reclaimable {
  /** Until the whole store has been seen, there is no telling who takes the most. */
  knowsAll = false;
  private room = { bytes: Infinity, until: 0 };
  private largest?: Entry;
  private pausedUntil = 0;
  private lastWasScratch = false;
  private trimming?: NodeJS.Immediate;

  constructor(
    readonly limits: Limits,
    private readonly store: Store,
    private readonly ledger: Ledger,
    private readonly shelves: Shelves,
  ) {}

  /** Why a version cannot be had, if so. One that would fill half the store may push out only its own file's. */
  refusal(path: string, cost: number): 'too_large' | 'disk_low' | undefined {
    const others = () => this.ledger.bytes - this.ledger.of(path).reduce((sum, entry) => sum + entry.cost, 0);
    const fits = (capacity: number) => cost <= capacity / 2 || others() + cost <= capacity;
    if (!fits(this.limits.bytes)) return 'too_large';
    // A deletion may have freed space since the last look.
    if (!fits(this.capacity())) this.forgetRoom();
    return fits(this.capacity()) ? undefined : 'disk_low';
  }

  /** Makes room for a version that has come to stay. */
  added(entry: Entry): void {
    const { ledger } = this;
    if (this.isPaused) return tookRoom(this);
    this.limitCount(entry.path);
    if (!hasContent(entry)) return this.limitMarks();
    if (ledger.bytes > this.room.bytes) this.forgetRoom();
    this.lastWasScratch = entry.scratch ?? false;
    if (entry.scratch) return (this.trim([]), tookRoom(this));
    const own = () => ledger.of(entry.path).filter(hasContent);
    while (ledger.bytes > this.capacity() && this.isGreedy(own())) this.drop(own()[0] ?? entry, this.shortage());
    if (!this.largest || entry.cost >= this.largest.cost || ageOf(this.largest) > SPARED_MS) this.largest = entry;
    this.trim([entry, this.largest]);
    tookRoom(this);
  }

  place(): FileRef | undefined {
    return this.ledger.count > 0 ? this.store.top : undefined;
  }

  held(): number {
    return this.ledger.bytes;
  }

  count(): number {
    return this.ledger.count;
  }

  reclaim(): number {
    const next = this.ledger.nextToGo();
    if (next) this.drop(next, 'disk_low');
    this.forgetRoom();
    return next?.cost ?? 0;
  }

  shrink(): void {
    this.forgetRoom();
    this.trim();
  }

  /** Applies the bounds that concern one file alone. */
  check(path: string): void {
    if (this.isPaused) return;
    this.limitCount(path);
    for (const entry of this.ledger.of(path).filter((each) => this.hasExpired(each))) this.drop(entry, 'age');
  }

  hasExpired(entry: Entry): boolean {
    return ageOf(entry) > (isDeleted(entry) ? this.limits.deletedMs : this.limits.ageMs);
  }

  /** Drops versions until the rest fit. What does not go at once goes between requests. */
  trim(spared?: Entry[]): void {
    if (!this.knowsAll || this.isPaused || this.ledger.bytes <= this.capacity()) return;
    if (spared) this.ledger.spare(spared);
    for (const start = performance.now(); this.ledger.bytes > this.capacity();) {
      if (performance.now() - start > SLICE_MS) {
        this.trimming ??= setImmediate(() => ((this.trimming = undefined), this.trim()));
        return;
      }
      const next = this.ledger.nextToGo(this.lastWasScratch ? 0 : this.capacity() * SCRATCH_SHARE);
      if (!next) return;
      this.drop(next, this.shortage());
    }
  }

  drop(entry: Entry, reason?: DropReason): void {
    this.shelves.remove(entry, reason);
    if (reason === 'size' || reason === 'disk_low') this.limitMarks();
  }

  /** What an undo replaces must not push out what it has yet to restore. It calls this before each file. */
  pause(): void {
    this.pausedUntil = performance.now() + PAUSE_MS;
  }

  resume(): void {
    this.pausedUntil = 0;
  }

  /** Makes the next question go to the disk. */
  forgetRoom(): void {
    this.room.until = 0;
  }

  stop(): void {
    clearImmediate(this.trimming);
  }

  private get isPaused(): boolean {
    return performance.now() < this.pausedUntil;
  }

  private limitCount(path: string): void {
    const { ledger, limits } = this;
    if (ledger.of(path).length <= limits.versions) return;
    for (let versions; (versions = ledger.of(path).filter(hasContent)).length > limits.versions;)
      this.drop(leastMissed(versions) ?? fail('EIO'), 'versions');
    const marks = ledger.of(path).filter((entry) => !hasContent(entry));
    for (const mark of marks.slice(0, -limits.versions)) this.drop(mark);
  }

  /** A mark takes a line, which is not counted, and memory. */
  private limitMarks(): void {
    const { marks } = this.shelves;
    const most = Math.min(Math.max(this.limits.bytes / (BLOCK / 4), 1000), MOST_MARKS);
    // The first of a set is slow to reach after many deletions, so they go a tenth at a time.
    if (marks.size > most) for (const mark of marks) if (marks.size > most * 0.9) this.drop(mark);
  }

  private capacity(): number {
    const time = performance.now();
    if (time > this.room.until) {
      const usage = attempt(() => this.store.top.statfs());
      this.room = { bytes: usage ? spareRoom(usage, this.ledger.bytes) : Infinity, until: time + USAGE_FRESH_MS };
    }
    return Math.min(this.limits.bytes, this.room.bytes);
  }

  private shortage(): DropReason {
    return this.room.bytes < this.limits.bytes ? 'disk_low' : 'size';
  }

  private isGreedy(own: readonly Entry[]): boolean {
    const lately = own.at(-BUSY.versions);
    if (lately && ageOf(lately) < BUSY.ms) return true;
    return own.length > 1 && own.reduce((sum, { cost }) => sum + cost, 0) > this.capacity() / 4;
  }
}
