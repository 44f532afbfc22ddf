/** How a file spells its lines. Lines are bytes, but for a byte-order mark, UTF-16, and files with only CR. */
import { readSmall } from '../../sys/io.js';
import type { ErrorCode } from '../../vfs/errors.js';
import { isUtf32, utf16WithoutMark, withoutLeadingNuls, type Utf16 } from './encoding.js';

export const LF = 0x0a;
export const CR = 0x0d;
/** This much of the start of a file, and then of its end, is searched for an LF. */
const SAMPLE = 64 << 10;
export const FIRST_LOOK = 4096;

export class TextFormat {
  constructor(
    readonly encoding: 'bytes' | Utf16,
    /** Where the text starts: after the byte-order mark. */
    readonly start: number,
    readonly ending: typeof LF | typeof CR,
    /** Why the file has no lines that can be trusted. It can still be cut into parts, as bytes. */
    readonly unreadable?: { readonly code: ErrorCode; readonly reason: string },
  ) {}

  /** The size of one code unit. */
  get unit(): 1 | 2 {
    return this.encoding === 'bytes' ? 1 : 2;
  }

  withEnding(ending: typeof LF | typeof CR): TextFormat {
    return new TextFormat(this.encoding, this.start, ending, this.unreadable);
  }

  unreadableBecause(code: ErrorCode, reason: string): TextFormat {
    return new TextFormat(this.encoding, this.start, this.ending, { code, reason });
  }

  /** As readers get it: UTF-16 becomes UTF-8, and anything else stays as it is. */
  decode(raw: Buffer): Buffer {
    return this.encoding === 'bytes' ? raw : Buffer.from(this.units(raw));
  }

  /** With one character for each code unit, so that places in it are places in the file. */
  units(raw: Buffer): string {
    if (this.encoding === 'bytes') return raw.toString('latin1');
    const units = raw.subarray(0, raw.length & ~1);
    return (this.encoding === 'utf-16le' ? units : Buffer.from(units).swap16()).toString('utf16le');
  }

  encode(text: Buffer): Buffer {
    if (this.encoding === 'bytes') return text;
    const units = Buffer.from(text.toString(), 'utf16le');
    return this.encoding === 'utf-16le' ? units : units.swap16();
  }

  /** The code unit at a byte offset. */
  unitAt(raw: Buffer, at: number): number | undefined {
    if (at < 0 || at + this.unit > raw.length) return undefined;
    if (this.encoding === 'bytes') return raw[at];
    return this.encoding === 'utf-16le' ? raw.readUInt16LE(at) : raw.readUInt16BE(at);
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

/** The format as far as the first bytes tell it: all but the line ending. */
export function formatOfHead(head: Buffer): TextFormat {
  const marked = formatByMark(head);
  if (marked.start > 0 || !head.includes(0)) return marked;
  if (isUtf32(withoutLeadingNuls(head, 4)))
    return marked.unreadableBecause('EILSEQ', 'the file is UTF-32; convert it with iconv -f UTF-32 -t UTF-8');
  const utf16 = utf16WithoutMark(head);
  if (!utf16) return marked;
  if (utf16.sure) return new TextFormat(utf16.order, 0, LF);
  return marked.unreadableBecause(
    'EILSEQ',
    `the file may be UTF-16 with no byte-order mark; if so, convert it with iconv -f ${utf16.order} -t UTF-8`,
  );
}

/** Where to look for line endings when the first bytes have no LF. */
export function endingSamples(size: number): [position: number, length: number][] {
  const tailStart = Math.max(size - SAMPLE - (size % 2), 0);
  return [
    [0, Math.min(size, SAMPLE)],
    [tailStart, size - tailStart],
  ];
}

export function withEndingOf(format: TextFormat, samples: Buffer[]): TextFormat {
  const has = (ending: number) => samples.some((sample) => format.lastLineEnd(sample, ending) > 0);
  return has(CR) && !has(LF) ? format.withEnding(CR) : format;
}

export function detectFormat(fd: number, size: number): TextFormat {
  const head = readSmall(fd, Math.min(size, FIRST_LOOK), 0);
  const format = formatOfHead(head);
  if (format.lastLineEnd(head) > 0) return format;
  return withEndingOf(
    format,
    endingSamples(size).map(([position, length]) => readSmall(fd, length, position)),
  );
}
