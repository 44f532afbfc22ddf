/** One owner's locks on one file. There can be thousands, so each range is found by bisection and has a record of its own. */
import type { Actor } from '../vfs/activity.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { Weak, type Recorded } from '../vfs/record-format.js';
import type { LockTable } from './lock-table.js';
import { firstEndingFrom, without, withRange, type Range, type Span } from './ranges.js';

/** An open file, through which locks are taken. */
export interface Locker {
  readonly claim: Actor;
  path?(): string;
}

export class LockedRange implements Range, Recorded {
  constructor(
    private readonly holding: Holding,
    readonly type: Range['type'],
    readonly start: bigint,
    readonly end: bigint,
  ) {}

  toRecord() {
    return ['locked range', this.holding, this.type, this.start, this.end] as const;
  }
}

export class Holding implements Recorded {
  /** In order. None overlap. */
  readonly ranges: LockedRange[] = [];
  @recorded accessor pid: number;
  /** The handle last used. Locks that belong to an open file, not to a process, go with it. */
  @recorded accessor handle: Locker;

  constructor(
    private readonly table: LockTable,
    private readonly owner: bigint,
    pid: number,
    handle: Locker,
    readonly since = Date.now(),
  ) {
    [this.pid, this.handle] = [pid, handle];
  }

  toRecord() {
    const { table, owner, pid, since, handle } = this;
    return ['lock owner', table, owner, pid, since, handle.claim.uid, new Weak(handle)] as const;
  }

  overlapping({ start, end }: Span): Range[] {
    const { ranges } = this;
    const from = firstEndingFrom(ranges, start);
    let to = from;
    while (to < ranges.length && (ranges[to] as Range).start <= end) to++;
    return ranges.slice(from, to);
  }

  clash(wanted: Range): Range | undefined {
    const { ranges } = this;
    for (let at = firstEndingFrom(ranges, wanted.start), range; (range = ranges[at]) && range.start <= wanted.end; at++)
      if (range.type === 'write' || wanted.type === 'write') return range;
    return undefined;
  }

  add(range: Range): void {
    this.revise({ start: range.start - 1n, end: range.end + 1n }, (near) => withRange(near, range));
  }

  remove(span: Span): void {
    this.revise(span, (near) => without(near, span));
  }

  private revise(span: Span, change: (overlapping: Range[]) => Range[]): void {
    const old = this.overlapping(span);
    const made = change(old).map(({ type, start, end }) => new LockedRange(this, type, start, end));
    for (const range of this.ranges.splice(firstEndingFrom(this.ranges, span.start), old.length, ...made))
      checkpoint.drop(range);
    for (const range of made) checkpoint.keep(range);
  }
}
