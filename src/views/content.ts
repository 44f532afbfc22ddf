/** What a view gives its reader. */
import type { FileHandle } from '../files/file-handle.js';
import { FsError, Refusal } from '../vfs/errors.js';
import type { Later, Transfer } from '../vfs/types.js';
import type { LineAddress } from './address.js';
import { AmbiguousField, detectSeparator, splitCsv, splitLoosely } from './fields.js';
import { CR } from './format.js';
import { SCAN_BLOCK } from './scanner.js';
import type { Extent, TextFile } from './text-file.js';

export const LONGEST_LINE_WITH_FIELDS = 4 << 20;
const CSV_SAMPLE = 64 << 10;

export interface Content {
  readonly size: number;
  read(reader: FileHandle, size: number, offset: number, transfer: Transfer): Later<Buffer>;
}

function held(bytes: Buffer): Content {
  return { size: bytes.length, read: (_reader, size, offset) => bytes.subarray(offset, offset + size) };
}

export function raw({ start, end }: Extent): Content {
  return {
    size: end - start,
    read: (reader, size, offset, transfer) =>
      start + offset >= end
        ? Buffer.alloc(0)
        : reader.read(Math.min(size, end - start - offset), start + offset, transfer),
  };
}

/** UTF-16 as UTF-8. One pass measures it, and notes where each piece starts on both sides. */
async function transcoded({ format, scanner }: TextFile, { start, end }: Extent): Promise<Content> {
  const pieces: { from: number; length: number; to: number }[] = [];
  let size = 0;
  for (let from = start, length = 0; from < end; from += length) {
    const bytes = await scanner.read(from, Math.min(SCAN_BLOCK, end - from));
    if ((length = format.wholeLength(bytes)) === 0) break;
    pieces.push({ from, length, to: size });
    size += format.decode(bytes.subarray(0, length)).length;
  }
  let last: { piece: object; text: Buffer } | undefined;
  return {
    size,
    async read(reader, wanted, offset, transfer) {
      const parts: Buffer[] = [];
      for (const piece of pieces.slice(pieces.findLastIndex(({ to }) => to <= offset))) {
        if (piece.to >= offset + wanted) break;
        if (last?.piece !== piece) {
          const bytes = reader.read(piece.length, piece.from, transfer);
          last = { piece, text: format.decode(bytes instanceof Promise ? await bytes : bytes) };
        }
        parts.push(last.text.subarray(Math.max(offset - piece.to, 0), offset + wanted - piece.to));
      }
      return Buffer.concat(parts);
    },
  };
}

async function linesIn({ format, scanner }: TextFile, { start, end }: Extent): Promise<string[]> {
  const text = format.decode(await scanner.read(start, end - start)).toString('latin1');
  return text.split(format.ending === CR ? '\r' : /\r?\n/);
}

async function fieldsOf(text: TextFile, extent: Extent, fileName: string): Promise<string[]> {
  const [line = ''] = await linesIn(text, extent);
  if (/\.tsv$/i.test(fileName)) return line.split('\t');
  if (!/\.csv$/i.test(fileName)) return splitLoosely(line);
  const end = Math.min(text.end, text.format.start + CSV_SAMPLE);
  const head = await linesIn(text, { start: text.format.start, end });
  return splitCsv(line, detectSeparator(end < text.end && head.length > 1 ? head.slice(0, -1) : head));
}

/** `path` is the view's, and `fileName` that of the file under it. */
export async function lineContent(
  text: TextFile,
  address: LineAddress,
  path: string,
  fileName: string,
): Promise<Content> {
  if (address.kind === 'count') return held(Buffer.from(`${await text.count()}\n`));
  const extent = await text.find(address.lines);
  if (!extent) throw new FsError('ENOENT');
  if (address.kind === 'lines') return text.format.encoding === 'bytes' ? raw(extent) : transcoded(text, extent);

  if (extent.end - extent.start > LONGEST_LINE_WITH_FIELDS)
    throw new Refusal('EFBIG', path, `fields are read from lines of up to ${LONGEST_LINE_WITH_FIELDS} bytes`);
  const fields = await fieldsOf(text, extent, fileName).catch((error: unknown) => {
    throw error instanceof AmbiguousField ? new Refusal('EINVAL', path, error.message) : error;
  });
  const field = fields.at(address.field > 0 ? address.field - 1 : address.field);
  if (field === undefined) throw new FsError('ENOENT');
  return held(Buffer.from(`${field}\n`, 'latin1'));
}
