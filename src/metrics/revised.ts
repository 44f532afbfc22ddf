/** The lines of a family in which few values change between scrapes. Those of the others are copied as bytes. */
import type { Escaping } from './escaping.js';
import { samplesIn, type Series } from './model.js';
import { due, type Steps } from './steps.js';

interface Written {
  readonly escaping: Escaping;
  readonly series: readonly Series[];
  readonly bytes: Buffer;
  /** Where the lines of each series end. */
  readonly ends: readonly number[];
}

const byOrigin = new WeakMap<object, Written>();

export function* revised(
  origin: object,
  series: readonly Series[],
  escaping: Escaping,
  linesOf: (series: Series) => string,
): Steps<Buffer> {
  const known = byOrigin.get(origin);
  const earlier = known?.escaping === escaping ? known : undefined;
  const pieces: Buffer[] = [];
  const ends: number[] = [];
  for (let size = 0, next = series[0]; next; next = series[ends.length]) {
    const from = ends.length;
    if (earlier?.series[from] === next) {
      const start = earlier.ends[from - 1] ?? 0;
      const shift = size - start;
      for (let at = from; at < series.length && earlier.series[at] === series[at]; at++)
        ends.push((size = (earlier.ends[at] ?? 0) + shift));
      pieces.push(earlier.bytes.subarray(start, size - shift));
    } else {
      const piece = Buffer.from(linesOf(next));
      pieces.push(piece);
      ends.push((size += piece.length));
    }
    if (due(samplesIn(next))) yield;
  }
  const bytes = Buffer.concat(pieces);
  byOrigin.set(origin, { escaping, series, bytes, ends });
  return bytes;
}
