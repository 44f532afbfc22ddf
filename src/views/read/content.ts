/** The ways in which a view's bytes come from its file's: as they are, converted, or joined. */
import { after } from '../../vfs/later.js';
import type { Later, Transfer } from '../../vfs/types.js';
import { Pace } from '../text/bytes.js';
import { SCAN_BLOCK } from '../text/scanner.js';
import type { Extent, TextFile } from '../text/text-file.js';

export interface Content {
  /** Finds its size, where that takes a pass through the file and shows as 0 until then. */
  measured?(): Promise<Content>;
  /** It is 0 for what is too long to measure first. Programs then read on to the end, as in /proc. */
  readonly size: number;
  /** Short only at the end. */
  read(size: number, offset: number, transfer: Transfer): Later<Buffer>;
}

const NOTHING = Buffer.alloc(0);

export function held(line: string): Content {
  const bytes = Buffer.from(`${line}\n`, 'latin1');
  return { size: bytes.length, read: (size, offset) => bytes.subarray(offset, offset + size) };
}

export function raw(text: TextFile, { start, end }: Extent): Content {
  return {
    size: end - start,
    read: (size, offset, transfer) =>
      start + offset >= end ? NOTHING : text.serve(start + offset, Math.min(size, end - start - offset), transfer),
  };
}

/** The last of some rising offsets that is not past `offset`. */
function indexAt(offsets: number[], offset: number): number {
  let [low, high] = [0, offsets.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if ((offsets[middle] ?? 0) <= offset) low = middle;
    else high = middle - 1;
  }
  return low;
}

export function joined(parts: Content[]): Content {
  if (parts[0] && parts.length === 1) return parts[0];
  let size = 0;
  const offsets = parts.map((part) => (size += part.size) - part.size);
  return {
    size,
    async read(wanted, offset, transfer) {
      const [bytes, pace] = [Buffer.allocUnsafe(wanted), new Pace(transfer.caller)];
      let done = 0;
      for (let index = indexAt(offsets, offset), part; done < wanted && (part = parts[index]); index++) {
        const from = Math.max(offset - (offsets[index] ?? 0), 0);
        done += await after(part.read(wanted - done, from, transfer), (piece) => piece.copy(bytes, done));
        await pace.step();
      }
      return bytes.subarray(0, done);
    },
  };
}

/** What the first `length` of some bytes become. */
export interface Piece {
  readonly length: number;
  readonly output: Buffer;
}

/** Converts as much of `bytes` as it can. It is given more if that is nothing, unless they are the `last`. */
export type Convert = (bytes: Buffer, last: boolean) => Piece;

/** Places from which a conversion can go on: where each is in the file, and in the output. */
export interface Marks {
  readonly inFile: number[];
  readonly inOutput: number[];
  size?: number;
}

/** Other requests get their turn after this much. */
const PIECE = 32 << 10;
const MARK_SPACING = SCAN_BLOCK;

/** Output that is made a piece at a time, and made again for a reader who goes back. */
export class Converted implements Content {
  /** The piece that was made last, and where it starts on both sides. */
  private last?: Piece & { readonly from: number; readonly to: number };

  constructor(
    private readonly text: TextFile,
    private readonly extent: Extent,
    private readonly convert: Convert,
    readonly marks: Marks = { inFile: [extent.start], inOutput: [0] },
  ) {}

  get size(): number {
    return this.marks.size ?? 0;
  }

  async measured(): Promise<this> {
    const { scanner } = this.text;
    this.marks.size ??= await this.run(Infinity, Infinity, (position, length) => scanner.read(position, length));
    return this;
  }

  async read(size: number, offset: number, transfer: Transfer): Promise<Buffer> {
    const [bytes, pace] = [Buffer.allocUnsafe(size), new Pace(transfer.caller)];
    // What is served is good only until the next call.
    const read = (position: number, length: number) =>
      after(pace.step(), () => after(this.text.serve(position, length, transfer), (piece) => Buffer.from(piece)));
    const reached = await this.run(offset, offset + size, read, bytes);
    return bytes.subarray(0, Math.max(reached - offset, 0));
  }

  /** Puts the output from `start` up to `end` in `target`, and gives how far it got. */
  private async run(
    start: number,
    end: number,
    read: (position: number, length: number) => Later<Buffer>,
    target?: Buffer,
  ): Promise<number> {
    const { inFile, inOutput } = this.marks;
    const mark = indexAt(inOutput, start);
    let [from, to] = [inFile[mark] ?? 0, inOutput[mark] ?? 0];
    if (this.last && this.last.from > from && this.last.to <= start) ({ from, to } = this.last);
    while (from < this.extent.end && to < end) {
      if (from >= (inFile.at(-1) ?? 0) + MARK_SPACING) {
        inFile.push(from);
        inOutput.push(to);
      }
      const piece = this.last?.from === from ? this.last : { ...(await this.pieceAt(from, read)), from, to };
      const { length, output } = (this.last = piece);
      if (length === 0) break;
      if (target && to + output.length > start) output.copy(target, Math.max(to - start, 0), Math.max(start - to, 0));
      [from, to] = [from + length, to + output.length];
    }
    return Math.min(to, end);
  }

  private async pieceAt(from: number, read: (position: number, length: number) => Later<Buffer>): Promise<Piece> {
    const rest = this.extent.end - from;
    let bytes = NOTHING;
    for (let last = false; ;) {
      const length = Math.min(Math.max(bytes.length, PIECE), SCAN_BLOCK, rest - bytes.length);
      const more = await read(from + bytes.length, length);
      bytes = (bytes.length > 0 ? Buffer.concat([bytes, more]) : more) as typeof bytes;
      last = bytes.length === rest || more.length < length;
      const piece = this.convert(bytes, last);
      if (piece.length > 0 || last) return piece;
    }
  }
}

/** As readers get it: UTF-16 as UTF-8, and anything else as it is. */
export function asText(text: TextFile, extent: Extent): Later<Content> {
  const { format } = text;
  if (format.encoding === 'bytes') return raw(text, extent);
  return new Converted(text, extent, (bytes) => {
    const length = format.wholeLength(bytes);
    return { length, output: format.decode(bytes.subarray(0, length)) };
  }).measured();
}
