/** One owner's byte-range locks, split and merged as POSIX says. Ends are included. */
import { END_OF_FILE } from '../sys/linux/locks.js';

export interface Span {
  readonly start: bigint;
  readonly end: bigint;
}

export interface Range extends Span {
  readonly type: 'read' | 'write';
}

export const WHOLE_FILE: Span = { start: 0n, end: END_OF_FILE };

const overlap = (a: Span, b: Span) => a.start <= b.end && b.start <= a.end;

/** What is left of `spans` outside `cut`. */
export function without<T extends Span>(spans: readonly T[], cut: Span): T[] {
  return spans.flatMap((span) => {
    if (!overlap(span, cut)) return [span];
    const parts = [
      { ...span, end: cut.start - 1n },
      { ...span, start: cut.end + 1n },
    ];
    return parts.filter((part) => part.start <= part.end);
  });
}

/** The parts of `span` that none of `held` covers. */
export function gapsIn(span: Span, held: readonly Span[]): Span[] {
  const gaps: Span[] = [];
  let from = span.start;
  for (const { start, end } of held
    .filter((each) => overlap(each, span))
    .sort((a, b) => (a.start < b.start ? -1 : 1))) {
    if (start > from) gaps.push({ start: from, end: start - 1n });
    if (end >= from) from = end + 1n;
  }
  return from > span.end ? gaps : [...gaps, { start: from, end: span.end }];
}

/** `ranges`, in order, with `added` laid over them and joined to neighbours of its type. */
export function withRange(ranges: readonly Range[], added: Range): Range[] {
  const rest = without(ranges, added);
  const before = rest.filter((range) => range.end < added.start);
  const behind = rest.slice(before.length);
  let { start, end } = added;
  const [left, right] = [before.at(-1), behind[0]];
  if (left?.type === added.type && left.end + 1n === start) {
    start = left.start;
    before.pop();
  }
  if (right?.type === added.type && right.start - 1n === end) {
    end = right.end;
    behind.shift();
  }
  return [...before, { type: added.type, start, end }, ...behind];
}

/** The index of the first of `spans`, which are in order, that ends at `offset` or later. */
export function firstEndingFrom(spans: readonly Span[], offset: bigint): number {
  let [low, high] = [0, spans.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((spans[middle] as Span).end < offset) low = middle + 1;
    else high = middle;
  }
  return low;
}
