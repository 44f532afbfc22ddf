/**
 * Finding the entries of a span of time. Bisection finds each end of it roughly, and the entries around there are then
 * judged one by one. A log that is small, or is seen to be out of order, is judged so from end to end.
 */
import { Refusal } from '../../vfs/errors.js';
import { textEnd, textStart } from '../text/padding.js';
import type { Extent, TextFile } from '../text/text-file.js';
import { Log, STRETCH, type Entry } from './log.js';
import type { Span } from './span.js';
import { Timestamps } from './timestamps.js';

const SMALL = 1 << 20;
/** The order of a log is checked at so many places, and may be off by this much there. */
const [SAMPLES, SLIGHT_MS] = [16, 60_000];
/** The look around an end of the span stops after so many entries in a row that are in their place. */
const IN_A_ROW = 100;
/** A look that goes further than this has met more than slight disorder. */
const FURTHEST = 16 << 20;
const [MOST_EXTENTS, MOST_KEPT] = [100_000, 64];
/** A log has a time within this much of its start, or of one of the sampled places. */
const FIRST_TIME_WITHIN = 256 << 10;
const NO_TIMES = 'no time was found in its lines; livefs knows ISO 8601, syslog, the common log format and JSON lines';

/** The entries that start in some stretch. */
interface Window extends Extent {
  readonly entries: Entry[];
}

class Search {
  /** Where the span's entries start and stop, by turns. */
  private readonly cuts: number[] = [];

  constructor(
    private readonly log: Log,
    private readonly span: Span,
    private readonly path: string,
  ) {}

  async extents(): Promise<Extent[]> {
    const { log, span, cuts } = this;
    const { start, end } = log.extent;
    // Lines before the first time are older than any.
    if (span.start === -Infinity) cuts.push(start);
    const windows = end - start > SMALL ? await this.aroundEnds() : undefined;
    if (windows) await this.takeWithMiddle(...windows);
    else for (let from = start; from < end; from += STRETCH) this.take(await log.entries(from, from + STRETCH));
    return cuts.flatMap((cut, index) => (index % 2 === 0 ? [{ start: cut, end: cuts[index + 1] ?? end }] : []));
  }

  private take(entries: Entry[]): void {
    for (const { offset, time } of entries) this.mark(offset, time >= this.span.start && time < this.span.end);
  }

  private mark(offset: number, isInside: boolean): void {
    if (isInside !== (this.cuts.length % 2 === 1) && this.cuts.push(offset) > MOST_EXTENTS * 2)
      throw new Refusal(
        'EINVAL',
        this.path,
        `its lines are not in order of time, and those of this span lie in over ${MOST_EXTENTS} places; sort it`,
      );
  }

  private async takeWithMiddle(one: Window, other: Window): Promise<void> {
    const [first, second] = one.start <= other.start ? [one, other] : [other, one];
    this.take(first.entries);
    const middle = await this.log.firstEntry(first.end, second.start);
    if (middle) this.mark(middle.offset, first === one);
    this.take(second.entries.filter(({ offset }) => offset >= first.end));
  }

  /** Undefined for a log that is not in order. */
  private async aroundEnds(): Promise<[Window, Window] | undefined> {
    const { log, span } = this;
    const { start, end } = log.extent;
    const samples: Entry[] = [];
    for (const place of [...placesIn(log.extent), end - STRETCH]) {
      const entry = await log.firstEntry(place - ((place - start) % 2), Math.min(place + FIRST_TIME_WITHIN, end));
      if (entry && entry.offset > (samples.at(-1)?.offset ?? -1)) samples.push(entry);
    }
    if (samples.some(({ time }, index) => time < (samples[index - 1]?.time ?? time) - SLIGHT_MS)) return undefined;
    const first =
      span.start === -Infinity ? { start, end: start, entries: [] } : await this.around(span.start, samples);
    const last = span.end === Infinity ? { start: end, end, entries: [] } : await this.around(span.end, samples);
    return first && last && [first, last];
  }

  /** All that lies before the window is earlier than `time`, and nothing after it is. */
  private async around(time: number, samples: Entry[]): Promise<Window | undefined> {
    const { log } = this;
    const place = await this.bisect(time, samples);
    const [before, after]: [Entry[], Entry[]] = [[], []];
    let [start, end] = [place, place];
    for (let calm = 0; calm < IN_A_ROW && start > log.extent.start;) {
      if (place - start > FURTHEST) return undefined;
      const to = start;
      for (const entry of (await log.entries((start = Math.max(to - STRETCH / 4, log.extent.start)), to)).reverse()) {
        calm = entry.time < time ? calm + 1 : 0;
        before.push(entry);
      }
    }
    for (let calm = 0; calm < IN_A_ROW && end < log.extent.end;) {
      if (end - place > FURTHEST) return undefined;
      for (const entry of await log.entries(end, (end += STRETCH / 4))) {
        calm = entry.time >= time ? calm + 1 : 0;
        after.push(entry);
      }
    }
    return { start, end, entries: before.reverse().concat(after) };
  }

  private async bisect(time: number, samples: Entry[]): Promise<number> {
    const { log } = this;
    let high = samples.find((entry) => entry.time >= time)?.offset ?? log.extent.end;
    let low = samples.findLast(({ offset }) => offset < high)?.offset ?? log.extent.start;
    while (high - low > STRETCH / 8) {
      const middle = low + Math.floor((high - low) / 4) * 2;
      const entry = await log.firstEntry(middle, high);
      if (entry && entry.time < time) low = entry.offset;
      else high = middle;
    }
    return low;
  }
}

/** Evenly spread, and each at the start of a code unit. */
const placesIn = ({ start, end }: Extent) =>
  Array.from({ length: SAMPLES }, (_, index) => start + Math.floor(((end - start) * index) / SAMPLES / 2) * 2);

async function hasTimes(log: Log, timestamps: Timestamps): Promise<boolean> {
  const { start, end } = log.extent;
  const top = Array.from({ length: FIRST_TIME_WITHIN / STRETCH }, (_, index) => start + index * STRETCH);
  for (const from of [...top, ...placesIn(log.extent)].filter((place) => place < end)) {
    const { lines } = await log.lines(from, from + STRETCH);
    if (timestamps.learn(lines)) return true;
  }
  return false;
}

async function search(text: TextFile, span: Span, modified: number): Promise<Extent[]> {
  const { format, scanner, reading } = text;
  const end = await textEnd(scanner.bytes, format.start, await text.end(), format.unit, scanner.pace);
  const start = await textStart(scanner.bytes, format.start, end, format.unit, scanner.pace);
  if (start === end) return [];
  const timestamps = new Timestamps(modified);
  const log = new Log(text, { start, end }, timestamps);
  if (!(await hasTimes(log, timestamps))) throw new Refusal('EINVAL', reading.path, NO_TIMES);
  return new Search(log, span, reading.path).extents();
}

/** `modified` is when the file was last written. */
export async function extentsOf(text: TextFile, span: Span, modified: number): Promise<Extent[]> {
  const [key, findings] = [`${span.start} ${span.end} ${modified}`, await text.keptFindings()];
  const extents = findings.span?.key === key ? findings.span.extents : await search(text, span, modified);
  if (extents.length <= MOST_KEPT) findings.span = { key, extents };
  return extents;
}
