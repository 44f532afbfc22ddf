/** An open file as text: unpacked if it is gzip, with its encoding and its index. */
import { Refusal } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import type { Caller, Later, Transfer } from '../../vfs/types.js';
import { copyOf, Pace, type Bytes } from './bytes.js';
import { compressionOf } from './file-kind.js';
import { endingSamples, FIRST_LOOK, formatOfHead, withEndingOf, type TextFormat } from './format.js';
import { GzipIndex, GzipText } from './gzip.js';
import { FileIndex, type Findings, type LineIndexes } from './line-index.js';
import { SCAN_BLOCK, Scanner } from './scanner.js';
import type { Mark, StrideTable } from './stride-table.js';
import type { OpenBytes } from '../viewable.js';

export const LONGEST_WITH_FIELDS = 4 << 20;

/** Bytes from `start` up to `end`. */
export interface Extent {
  readonly start: number;
  readonly end: number;
}

/** What a view is asked, and by whom. */
export interface Reading {
  readonly file: OpenBytes;
  readonly indexes: LineIndexes;
  /** The view's path, for refusals. */
  readonly path: string;
  /** The file's own name. */
  readonly name: string;
  readonly caller?: Caller;
}

async function learnFormat(bytes: Bytes, head: Buffer, name: string, size: () => Later<number>): Promise<TextFormat> {
  const compression = compressionOf(head, name);
  if (compression)
    return formatOfHead(Buffer.alloc(0)).unreadableBecause(
      'ENOTSUP',
      `the file is compressed with ${compression}, and views unpack only gzip; unpack it first`,
    );
  const format = formatOfHead(head);
  if (format.lastLineEnd(head) > 0) return format;
  const samples: Buffer[] = [];
  for (const [position, length] of endingSamples(await size())) samples.push(await copyOf(bytes, position, length));
  return withEndingOf(format, samples);
}

export class TextFile {
  readonly scanner: Scanner;
  /** No text lies past this. For a gzip file it is infinite, since its end is known only once it has been reached. */
  readonly limit: number;

  private constructor(
    readonly reading: Reading,
    readonly format: TextFormat,
    readonly findings: Findings,
    pace: Pace,
    private index?: FileIndex,
    private readonly gzip?: GzipText,
  ) {
    const { file } = reading;
    this.scanner = new Scanner(gzip ?? file, format, pace);
    this.limit = gzip ? Infinity : file.size - (file.size % format.unit);
  }

  static open(reading: Reading): Later<TextFile> {
    const { file, indexes, caller } = reading;
    const pace = new Pace(caller);
    const index = indexes.ready(file);
    const known = index?.findingsFor(file.size);
    if (!known?.format) return TextFile.examine(reading, pace, index);
    const gzip = known.gzip && unpack(reading, file, known.gzip, pace);
    return new TextFile(reading, known.format, known, pace, index, gzip);
  }

  private static async examine(reading: Reading, pace: Pace, index?: FileIndex): Promise<TextFile> {
    const { file, indexes, name } = reading;
    let head = await copyOf(file, 0, Math.min(FIRST_LOOK, file.size));
    const packed = compressionOf(head, name) === 'gzip';
    if (packed) index ??= await indexes.of(file);
    const findings = index?.findingsFor(file.size) ?? { size: file.size };
    const gzip = packed ? unpack(reading, file, (findings.gzip ??= new GzipIndex(file.size)), pace) : undefined;
    if (gzip) head = await copyOf(gzip, 0, FIRST_LOOK);
    findings.format = await learnFormat(gzip ?? file, head, gzip ? '' : name, () => gzip?.size() ?? file.size);
    return new TextFile(reading, findings.format, findings, pace, index, gzip);
  }

  get isPacked(): boolean {
    return this.gzip !== undefined;
  }

  /** A gzip file that stops short has a size only while it is being written. */
  size(): Later<number> {
    const [{ gzip }, { file, path }] = [this, this.reading];
    if (!gzip) return file.size;
    return gzip.size().then(async (size) => {
      if (!gzip.index.cutShort || (await file.isBeingWritten?.())) return size;
      throw new Refusal('EIO', path, 'the gzip file is cut short');
    });
  }

  /** Where the text ends. In UTF-16 a stray last byte is not part of it. */
  end(): Later<number> {
    return after(this.size(), (size) => size - (size % this.format.unit));
  }

  /** Whether there is any text from `offset` on. It does not unpack a gzip file to its end. */
  goesOnAt(offset: number): Later<boolean> {
    const { unit } = this.format;
    return this.gzip ? after(this.scanner.read(offset, unit), ({ length }) => length === unit) : offset < this.limit;
  }

  /** Fails for a file whose lines would come out wrong. */
  checkReadable(): this {
    const { unreadable } = this.format;
    if (unreadable) throw new Refusal(unreadable.code, this.reading.path, unreadable.reason);
    return this;
  }

  /** As readers get it, and as a byte string. */
  textOf({ start, end }: Extent): Later<string> {
    return after(this.scanner.read(start, end - start), (bytes) => this.format.decode(bytes).toString('latin1'));
  }

  checkHasFields(length: number, noun: string): void {
    if (length > LONGEST_WITH_FIELDS)
      throw new Refusal(
        'EFBIG',
        this.reading.path,
        `fields are read from ${noun}s of up to ${LONGEST_WITH_FIELDS} bytes`,
      );
  }

  /** As `textOf`, for one line or row that is to be split. */
  textWithFields(extent: Extent, noun: string): Later<string> {
    this.checkHasFields(extent.end - extent.start, noun);
    return this.textOf(extent);
  }

  /** Reads for a program. The result is good until the next call. */
  serve(position: number, length: number, transfer: Transfer): Later<Buffer> {
    const { file } = this.reading;
    const served = (at: number, size: number) => file.serve?.(at, size, transfer) ?? copyOf(file, at, size);
    if (!this.gzip) return served(position, length);
    const packed: Bytes = { read: (at, size) => after(served(at, size), (bytes) => Buffer.from(bytes)) };
    return copyOf(unpack(this.reading, packed, this.gzip.index, new Pace(transfer.caller)), position, length);
  }

  /** Where to note the outcome of long work. The kernel asks for a view's size before it opens it, and once should do. */
  async keptFindings(): Promise<Findings> {
    const { file, indexes } = this.reading;
    return file.size < SCAN_BLOCK ? this.findings : (this.index ??= await indexes.of(file)).findingsFor(file.size);
  }

  /** Looks in the table that counts `what`, which `create` makes if there is none. See `StrideTable.seek`. */
  seek(what: string, create: () => StrideTable, end: number, wanted: number): Later<Mark> {
    const { file, indexes } = this.reading;
    return after(this.index ?? (file.size < SCAN_BLOCK ? new FileIndex() : indexes.of(file)), (index) => {
      this.index = index;
      const { encoding, start } = this.format;
      const key = `${encoding} ${start} ${what}`;
      const table = index.tables.get(key) ?? create();
      index.tables.set(key, table);
      const mark = table.seek(this.scanner, end, wanted);
      return mark instanceof Promise ? mark.finally(() => indexes.trim()) : mark;
    });
  }
}

function unpack({ path, indexes }: Reading, packed: Bytes, index: GzipIndex, pace: Pace): GzipText {
  return new GzipText(packed, index, pace, path, () => indexes.trim());
}
