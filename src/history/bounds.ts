/** Keeping the store within its size, its age, its versions for one file, and what the disk can spare. */
import type { FileRef, Usage } from '../sys/disk.js';
import { reserveOf, tookRoom, type Reclaimable } from '../sys/room.js';
import { attempt } from '../vfs/errors.js';
import type { Ledger } from './ledger.js';
import type { Store } from './store.js';
import { ageOf, type Entry } from './version.js';

export interface Limits {
  readonly bytes: number;
  readonly ageMs: number;
  readonly versions: number;
}

export type DropReason = 'size' | 'age' | 'versions' | 'disk_low';

const USAGE_FRESH_MS = 100;
const SLICE_MS = 2;
/** A file with this many versions within this time pays for its next one itself. */
const BUSY = { versions: 5, ms: 60_000 };
/** How long the largest of the new versions is safe, although it would be the first to go. */
const SPARED_MS = 600_000;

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
  private trimming?: NodeJS.Immediate;

  constructor(
    readonly limits: Limits,
    private readonly store: Store,
    private readonly ledger: Ledger,
    private readonly dropped: (reason: DropReason) => void,
  ) {}

  /** Why a version cannot be had, if so. One that would fill half the store may push out only its own file's. */
  refusal(path: string, cost: number): 'too_large' | 'disk_low' | undefined {
    const others = () => this.ledger.bytes - this.ledger.of(path).reduce((sum, entry) => sum + entry.cost, 0);
    const fits = (capacity: number) => cost <= capacity / 2 || others() + cost <= capacity;
    if (!fits(this.limits.bytes)) return 'too_large';
    return fits(this.capacity()) ? undefined : 'disk_low';
  }

  /** Makes room for a version that has come to stay. */
  added(entry: Entry): void {
    const { ledger, limits } = this;
    const own = () => ledger.of(entry.path);
    for (const old of own().slice(0, -limits.versions)) this.drop(old, 'versions');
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
    for (const entry of this.ledger.of(path).slice(0, -this.limits.versions)) this.drop(entry, 'versions');
    for (const entry of this.ledger.of(path).filter((each) => this.hasExpired(each))) this.drop(entry, 'age');
  }

  hasExpired(version: { time: number }): boolean {
    return ageOf(version) > this.limits.ageMs;
  }

  /** Drops versions until the rest fit. What does not go at once goes between requests. */
  trim(spared?: Entry[]): void {
    if (!this.knowsAll || this.ledger.bytes <= this.capacity()) return;
    if (spared) this.ledger.spare(spared);
    for (const start = performance.now(); this.ledger.bytes > this.capacity();) {
      if (performance.now() - start > SLICE_MS) {
        this.trimming ??= setImmediate(() => ((this.trimming = undefined), this.trim()));
        return;
      }
      const next = this.ledger.nextToGo();
      if (!next) return;
      this.drop(next, this.shortage());
    }
  }

  drop(entry: Entry, reason?: DropReason): void {
    if (reason) this.dropped(reason);
    this.store.remove(entry, reason === 'disk_low');
    this.ledger.remove(entry);
    if (!this.ledger.files.has(entry.path)) this.store.prune(entry.path);
  }

  /** Makes the next question go to the disk. */
  forgetRoom(): void {
    this.room.until = 0;
  }

  stop(): void {
    clearImmediate(this.trimming);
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
