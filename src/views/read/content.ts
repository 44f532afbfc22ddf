/** What a view gives its reader. */
import { fail, Refusal } from '../../vfs/errors.js';
import { after, recovering } from '../../vfs/later.js';
import type { Later, Transfer } from '../../vfs/types.js';
import type { Address, Column } from './address.js';
import { Ambiguity } from '../table/csv.js';
import type { Division } from '../text/division.js';
import { cellOfRow, fieldOfLine } from './fields.js';
import { Lines } from '../text/lines.js';
import { Rows } from '../table/rows.js';
import { SCAN_BLOCK } from '../text/scanner.js';
import { TextFile, type Extent, type Reading } from '../text/text-file.js';

export interface Content {
  readonly size: number;
  read(size: number, offset: number, transfer: Transfer): Later<Buffer>;
}

const NOTHING = Buffer.alloc(0);

function held(line: string): Content {
  const bytes = Buffer.from(`${line}\n`, 'latin1');
  return { size: bytes.length, read: (size, offset) => bytes.subarray(offset, offset + size) };
}

function raw(text: TextFile, { start, end }: Extent): Content {
  return {
    size: end - start,
    read: (size, offset, transfer) =>
      start + offset >= end ? NOTHING : text.serve(start + offset, Math.min(size, end - start - offset), transfer),
  };
}

/** UTF-16 as UTF-8. One pass measures it, and notes where each piece starts on both sides. */
async function transcoded(text: TextFile, { start, end }: Extent): Promise<Content> {
  const { format, scanner } = text;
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
    async read(wanted, offset, transfer) {
      const parts: Buffer[] = [];
      for (const piece of pieces.slice(pieces.findLastIndex(({ to }) => to <= offset))) {
        if (piece.to >= offset + wanted) break;
        if (last?.piece !== piece) {
          const bytes = text.serve(piece.from, piece.length, transfer);
          last = { piece, text: format.decode(bytes instanceof Promise ? await bytes : bytes) };
        }
        parts.push(last.text.subarray(Math.max(offset - piece.to, 0), offset + wanted - piece.to));
      }
      return Buffer.concat(parts);
    },
  };
}

function field(division: Division, extent: Extent, column: Column): Later<Content> {
  const found =
    division instanceof Rows
      ? cellOfRow(division, extent, column)
      : fieldOfLine(division.text, extent, column.index ?? fail('EINVAL'));
  return after(found, (text) => held(text ?? fail('ENOENT')));
}

/** Runs `use` on a file's lines or rows. Where the file could be read in two ways, it is refused with the cause. */
export function divided<T>(reading: Reading, noun: Division['noun'], use: (division: Division) => Later<T>): Later<T> {
  return recovering(
    () =>
      after(TextFile.open(reading), (text) =>
        noun === 'row' ? after(Rows.of(text.checkReadable()), use) : use(new Lines(text)),
      ),
    (error) => {
      throw error instanceof Ambiguity ? new Refusal('EINVAL', reading.path, error.message) : error;
    },
  );
}

export function contentAt(division: Division, address: Address): Later<Content> {
  const { text } = division;
  if (address.kind === 'part') return after(division.part(address.part, address.parts), (extent) => raw(text, extent));
  text.checkReadable();
  if (address.kind === 'count') return after(division.count(), (count) => held(String(count)));
  return after(division.find(address.range), (extent) => {
    if (!extent) fail('ENOENT');
    if (address.kind === 'field') return field(division, extent, address.column);
    return text.format.encoding === 'bytes' ? raw(text, extent) : transcoded(text, extent);
  });
}
