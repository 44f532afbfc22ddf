/** The fcntl locks, or the flocks, of one file. A flock is a lock on the whole range, owned by a handle. */
import { runDetached, Stall } from '../sys/guard/section.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { fail, Refusal } from '../vfs/errors.js';
import { quotas } from '../vfs/quotas.js';
import type { Recorded, Weak } from '../vfs/record-format.js';
import type { Caller, Later, LockRequest } from '../vfs/types.js';
import { Holding, type Locker } from './holding.js';
import { gapsIn, WHOLE_FILE, type Range, type Span } from './ranges.js';
import { SourceLock, type OpenSource } from './source-lock.js';
import { Wait, type WaitStats } from './waits.js';

/** A lock held on the source cannot be waited for without a thread, so it is asked about this often. */
const RETRY_MS = 4;

export interface Wish {
  readonly owner: bigint;
  readonly range: Range;
  readonly pid: number;
  readonly handle: Locker;
}

type ListedHolding = [owner: bigint, ranges: Range[], pid: number, since: number, uid: number, handle: Weak<Locker>];

export type Clash = Range & { pid: number };

/** What the lock tables of one mount share. */
export interface LockContext {
  readonly stats: WaitStats;
  /** Every blocked fcntl call, for finding deadlocks that span files. */
  readonly blocked: Map<Wish, LockTable>;
}

/** Those that have a holder or a waiter. */
const tablesInUse = new Set<LockTable>();

quotas.locks.countWith((add) => {
  for (const { holdings, waiters } of tablesInUse) {
    for (const { handle, ranges } of holdings.values()) add(handle.claim.uid, ranges.length);
    for (const { handle } of waiters.keys()) add(handle.claim.uid, 1);
  }
});

// Each holds the file once more, to lock it on the source.
quotas.descriptors.countWith((add) => {
  for (const {
    holdings: [first],
  } of tablesInUse)
    if (first) add(first[1].handle.claim.uid, 1);
});

const pathOf = (handle: Locker) => handle.path?.() ?? '';
const takeLock = (handle: Locker) => quotas.locks.take(handle.claim, 1, () => pathOf(handle));

export class LockTable {
  readonly holdings = new Map<bigint, Holding>();
  readonly waiters = new Map<Wish, Wait>();
  readonly onSource: SourceLock;
  private retry?: NodeJS.Timeout;

  constructor(
    readonly kind: LockRequest['kind'],
    private readonly context: LockContext,
    open: OpenSource,
    /** What stands for the file in a record. */
    readonly file: Recorded,
  ) {
    this.onSource = new SourceLock(kind, open);
  }

  /** Those who wait ask again by themselves. Holdings have their own records; earlier releases listed them here. */
  toRecord() {
    const holdings: ListedHolding[] = [];
    return ['locks', this.file, this.kind, holdings, this.onSource.held] as const;
  }

  /** For a later server, whose descriptor may have come without its locks. False if one is no longer to be had. */
  holdOnSource(): boolean {
    tablesInUse.add(this);
    const ranges = this.allRanges();
    return ranges.filter((range) => !this.onSource.take(range, () => ranges)).length === 0;
  }

  get inUse(): boolean {
    return this.holdings.size > 0 || this.waiters.size > 0;
  }

  lock(wish: Wish, wait: boolean, caller: Caller): Later<void> {
    const { handle } = wish;
    takeLock(handle);
    if (!this.inUse && !quotas.descriptors.allows(handle.claim.uid, 1))
      throw new Refusal('ENOLCK', pathOf(handle), quotas.descriptors.whyNot(handle.claim.uid));
    try {
      // Changing a flock's type first gives it up, as on Linux.
      if (this.kind === 'flock' && this.holdings.get(wish.owner)?.ranges[0]?.type !== wish.range.type)
        this.remove(wish.owner, WHOLE_FILE);
      if (this.tryLock(wish)) return undefined;
      this.context.stats.conflicts++;
      if (!wait) fail('EAGAIN');
      if (this.kind === 'fcntl' && this.waitsFor(wish, wish.owner, new Set())) fail('EDEADLK');
      return this.enqueue(wish, caller);
    } finally {
      this.admit();
    }
  }

  unlock(owner: bigint, span = WHOLE_FILE): void {
    const holding = this.holdings.get(owner);
    // Unlocking the middle of a range leaves two.
    if (holding?.overlapping(span).some(({ start, end }) => start < span.start && end > span.end))
      takeLock(holding.handle);
    if (this.remove(owner, span)) this.admit();
  }

  unlockHandle(handle: object): void {
    for (const [owner, holding] of this.holdings) if (holding.handle === handle) this.unlock(owner);
  }

  /** The first lock against `range` that `isOwn` does not excuse, here or on the source. */
  clash(range: Range, isOwn: (owner: bigint, holding: Holding) => boolean): Clash | undefined {
    for (const [owner, holding] of this.holdings) {
      const found = isOwn(owner, holding) ? undefined : holding.clash(range);
      if (found) return { type: found.type, start: found.start, end: found.end, pid: holding.pid };
    }
    if (this.kind === 'flock') return undefined;
    try {
      return this.onSource.find(range);
    } finally {
      if (!this.inUse) this.onSource.close();
    }
  }

  private blockers({ owner, range }: Wish): bigint[] {
    const owners: bigint[] = [];
    for (const [other, holding] of this.holdings) if (other !== owner && holding.clash(range)) owners.push(other);
    return owners;
  }

  private waitsFor(wish: Wish, owner: bigint, seen: Set<Wish>): boolean {
    const blockers = this.blockers(wish);
    if (blockers.includes(owner)) return true;
    seen.add(wish);
    for (const [next, table] of this.context.blocked) {
      if (!seen.has(next) && blockers.includes(next.owner) && table.waitsFor(next, owner, seen)) return true;
    }
    return false;
  }

  private allRanges(): Range[] {
    return [...this.holdings.values()].flatMap((holding) => holding.ranges);
  }

  private tryLock(wish: Wish): boolean {
    const { owner, range, pid, handle } = wish;
    if (this.blockers(wish).length > 0 || !this.onSource.take(range, () => this.allRanges())) return false;
    const holding = this.holdings.get(owner) ?? new Holding(this, owner, pid, handle);
    this.holdings.set(owner, Object.assign(holding, { pid, handle }));
    holding.add(range);
    return true;
  }

  private remove(owner: bigint, span: Span): boolean {
    const holding = this.holdings.get(owner);
    if (!holding) return false;
    const held: Range[] = [];
    for (const other of this.holdings.values())
      if (other !== holding) for (const range of other.overlapping(span)) held.push(range);
    // The source comes first: if it does not answer, all this is run again.
    for (const free of gapsIn(span, held)) this.onSource.drop(free);
    holding.remove(span);
    if (holding.ranges.length === 0) this.holdings.delete(owner);
    return true;
  }

  private enqueue(wish: Wish, caller: Caller): Promise<void> {
    const wait = new Wait(this.context.stats, caller, (granted) => {
      this.waiters.delete(wish);
      this.context.blocked.delete(wish);
      if (!granted) this.admit();
    });
    this.waiters.set(wish, wait);
    if (this.kind === 'fcntl') this.context.blocked.set(wish, this);
    return wait.outcome;
  }

  private admit(): void {
    if (this.waiters.size > 0) runDetached(() => this.grant());
    else this.grant();
  }

  /** Grants what can be granted, in order of arrival. */
  private grant(): void {
    // A grant can turn a write lock into a read lock, and so free someone earlier in the queue.
    for (let before = Infinity; this.waiters.size < before;) {
      before = this.waiters.size;
      for (const [wish, wait] of this.waiters) {
        try {
          if (this.tryLock(wish)) wait.end();
        } catch (error) {
          if (error instanceof Stall) throw error;
          wait.end(error as Error);
        }
      }
    }
    clearTimeout(this.retry);
    if ([...this.waiters.keys()].some((wish) => this.blockers(wish).length === 0))
      this.retry = setTimeout(() => this.admit(), RETRY_MS);
    if (!this.inUse) this.onSource.close();
    tablesInUse[this.inUse ? 'add' : 'delete'](this);
    if (this.holdings.size > 0) checkpoint.keep(this);
    else checkpoint.drop(this);
  }
}
