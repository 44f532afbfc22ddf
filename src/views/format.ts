/** How a file spells its lines. Lines are bytes, but for a byte-order mark, UTF-16, and files with only CR. */
import { readSmall } from '../sys/io.js';

export const LF = 0x0a;
export const CR = 0x0d;
/** This much of the start of a file, and then of its end, is searched for an LF. */
const SAMPLE = 64 << 10;
const FIRST_LOOK = 4096;

export class TextFormat {
  constructor(
    readonly encoding: 'bytes' | 'utf-16le' | 'utf-16be',
    /** Where the text starts: after the byte-order mark. */
    readonly start: number,
    readonly ending: typeof LF | typeof CR,
  ) {}

  /** The size of one code unit. */
  get unit(): 1 | 2 {
    return this.encoding === 'bytes' ? 1 : 2;
  }

  equals(other: TextFormat): boolean {
    return this.encoding === other.encoding && this.start === other.start && this.ending === other.ending;
  }

  withEnding(ending: typeof LF | typeof CR): TextFormat {
    return new TextFormat(this.encoding, this.start, ending);
  }

  /** As readers get it: UTF-16 becomes UTF-8, and anything else stays as it is. */
  decode(raw: Buffer): Buffer {
    if (this.encoding === 'bytes') return raw;
    const units = raw.subarray(0, raw.length & ~1);
    return Buffer.from((this.encoding === 'utf-16le' ? units : Buffer.from(units).swap16()).toString('utf16le'));
  }

  encode(text: Buffer): Buffer {
    if (this.encoding === 'bytes') return text;
    const units = Buffer.from(text.toString(), 'utf16le');
    return this.encoding === 'utf-16le' ? units : units.swap16();
  }

  /** The code unit at a byte offset. */
  unitAt(raw: Buffer, at: number): number | undefined {
    if (at < 0 || at + this.unit > raw.length) return undefined;
    return this.encoding === 'bytes'
      ? raw[at]
      : this.encoding === 'utf-16le'
        ? raw.readUInt16LE(at)
        : raw.readUInt16BE(at);
  }

  /** How much of `raw` can be decoded without cutting a character of UTF-16 in two. */
  wholeLength(raw: Buffer): number {
    if (this.encoding === 'bytes') return raw.length;
    const even = raw.length & ~1;
    return even > 2 && ((this.unitAt(raw, even - 2) ?? 0) & 0xfc00) === 0xd800 ? even - 2 : even;
  }

  /** Where the last whole line of `raw` ends, or 0. */
  lastLineEnd(raw: Buffer, ending: number = this.ending): number {
    if (this.encoding === 'bytes') return raw.lastIndexOf(ending) + 1;
    let end = raw.length & ~1;
    while (end > 0 && this.unitAt(raw, end - 2) !== ending) end -= 2;
    return end;
  }
}

export function formatByMark(head: Buffer): TextFormat {
  if (head[0] === 0xef && head[1] === 0xbb && head[2] === 0xbf) return new TextFormat('bytes', 3, LF);
  // With two more zeros this is the mark of UTF-32, which is left as bytes.
  if (head[0] === 0xff && head[1] === 0xfe && !(head[2] === 0 && head[3] === 0))
    return new TextFormat('utf-16le', 2, LF);
  return head[0] === 0xfe && head[1] === 0xff ? new TextFormat('utf-16be', 2, LF) : new TextFormat('bytes', 0, LF);
}

export function detectFormat(fd: number, size: number): TextFormat {
  const first = readSmall(fd, Math.min(size, FIRST_LOOK), 0);
  const format = formatByMark(first);
  if (format.lastLineEnd(first) > 0) return format;
  const tailStart = Math.max(size - SAMPLE - (size % 2), 0);
  const samples = [readSmall(fd, Math.min(size, SAMPLE), 0), readSmall(fd, size - tailStart, tailStart)];
  const has = (ending: number) => samples.some((sample) => format.lastLineEnd(sample, ending) > 0);
  return has(CR) && !has(LF) ? format.withEnding(CR) : format;
}
