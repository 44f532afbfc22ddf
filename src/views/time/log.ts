/** A text as a log: entries, each a line with a time and the lines without one that follow it. */
import { CR } from '../text/format.js';
import type { Extent, TextFile } from '../text/text-file.js';
import type { Timestamps } from './timestamps.js';

/** Other requests get their turn after this much. */
export const STRETCH = 16 << 10;
/** The first read of a search for one entry, and how far a read goes past a stretch for its last line. */
const GLANCE = 1024;
/** A time is looked for in this much of a line of JSON. */
const LONGEST_LINE = 1 << 20;

export interface Entry {
  readonly offset: number;
  readonly time: number;
}

export class Log {
  private readonly ending: string;

  constructor(
    private readonly text: TextFile,
    readonly extent: Extent,
    private readonly timestamps: Timestamps,
  ) {
    this.ending = text.format.ending === CR ? '\r' : '\n';
  }

  /** The lines that start from `from` up to `to`, and where the first does. Each character stands for one code unit. */
  async lines(from: number, to: number): Promise<{ start: number; lines: string[] }> {
    const [{ extent, ending }, { unit }] = [this, this.text.format];
    const before = from > extent.start ? unit : 0;
    const length = (Math.min(to, extent.end) - from + before) / unit;
    let chars = await this.read(from - before, length * unit + GLANCE);
    const first = before ? chars.indexOf(ending) + 1 : 0;
    if (first >= length || (before && first === 0)) return { start: to, lines: [] };
    let end = chars.indexOf(ending, length - 1);
    for (let more = '.'; end < 0 && more !== '' && chars.length < length + LONGEST_LINE;) {
      chars += more = await this.read(from - before + chars.length * unit, chars.length * unit);
      end = chars.indexOf(ending, length - 1);
    }
    return { start: from - before + first * unit, lines: chars.slice(first, end < 0 ? undefined : end).split(ending) };
  }

  /** The entries that start from `from` up to `to`, or the first few. */
  async entries(from: number, to: number, most = Infinity): Promise<Entry[]> {
    const { start, lines } = await this.lines(from, to);
    const entries: Entry[] = [];
    let offset = start;
    for (const line of lines) {
      const time = this.timestamps.of(line);
      if (time !== undefined && entries.push({ offset, time }) === most) break;
      offset += (line.length + 1) * this.text.format.unit;
    }
    return entries;
  }

  async firstEntry(from: number, to: number): Promise<Entry | undefined> {
    for (let step = GLANCE; from < to; from += step, step = STRETCH) {
      const [entry] = await this.entries(from, Math.min(from + step, to), 1);
      if (entry) return entry;
    }
    return undefined;
  }

  private async read(position: number, length: number): Promise<string> {
    const { scanner, format } = this.text;
    return format.units(await scanner.read(position, Math.max(Math.min(length, this.extent.end - position), 0)));
  }
}
