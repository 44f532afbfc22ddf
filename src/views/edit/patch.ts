/** Working out what an edit puts where, and refusing files that it would damage. */
import { isUtf8 } from 'node:buffer';
import type { Patch } from '../../rewrite/partial-change.js';
import { FsError, Refusal } from '../../vfs/errors.js';
import type { Column, Range } from '../read/address.js';
import { copyOf } from '../text/bytes.js';
import { divided } from '../read/answer.js';
import { Ambiguity, FAULTS, recordsOf } from '../table/csv.js';
import type { Division } from '../text/division.js';
import { cellPatch } from './cell.js';
import { binaryKindOf, refuseIfCompressed } from '../text/file-kind.js';
import { FIRST_LOOK, formatByMark, formatOfHead } from '../text/format.js';
import { Rows } from '../table/rows.js';
import { LONGEST_WITH_FIELDS, type Extent, type Reading, type TextFile } from '../text/text-file.js';

/** Four characters of UTF-16, or its line ending. */
const UTF16_NEARBY = /(?:[^\0]\0){4}|\r\0\n\0/;
const NEARBY = 16;

/** Lines or rows, or with a `column` one cell of a row. */
export interface Target {
  readonly range: Range;
  readonly column?: Column;
}

export interface Edit extends Target {
  readonly noun: Division['noun'];
  readonly written: Buffer;
  readonly inserting: boolean;
}

/** A file can turn into something else on the way, as when PowerShell appends UTF-16, so each cut is looked at too. */
async function checkIsText(text: TextFile, cuts: number[]): Promise<void> {
  const { format, scanner, reading } = text;
  for (const cut of cuts) {
    const start = Math.max(cut - FIRST_LOOK / 2, 0);
    const around = await scanner.read(start, Math.min(FIRST_LOOK, text.limit - start));
    const near = around.toString('latin1', Math.max(cut - start - NEARBY, 0), cut - start + NEARBY);
    const kind = binaryKindOf(format.decode(around));
    if (kind) throw new Refusal('ENOTSUP', reading.path, `the file is ${kind}, not text, and an edit would damage it`);
    if (format.unit === 1 && UTF16_NEARBY.test(near) && /[\r\n]\0/.test(near))
      throw new Refusal('EILSEQ', reading.path, 'this part of the file is UTF-16, and its start is not');
  }
}

/** New text as UTF-8, or in whatever code page it came. */
function plainText(written: Buffer, { format, reading }: TextFile): string {
  const own = format.unit === 2 ? formatOfHead(written.subarray(0, FIRST_LOOK)) : formatByMark(written);
  const plain = own.decode(written.subarray(own.start));
  if (format.unit === 2 && !isUtf8(plain))
    throw new Refusal('EILSEQ', reading.path, 'the file is UTF-16, so new text must be UTF-8 or UTF-16');
  return plain.toString('latin1');
}

/** Gives each record the file's ending, and leaves line breaks inside cells as they are. */
async function asRecords(rows: Rows, plain: string, ending: string): Promise<string> {
  let [records, start] = ['', 0];
  for (const { end, fault } of recordsOf(plain, rows.dialect.separator)) {
    if (fault) throw new Ambiguity(`in the new text, ${FAULTS[fault]}`);
    records += plain.slice(start, (start = end)).replace(/\r\n$|[\r\n]$/, ending);
    await rows.text.scanner.pace.step();
  }
  return records;
}

/** A stray quote makes one row of many lines, and they must not go with it. */
async function checkNoStrayQuote({ text, dialect }: Rows, extent: Extent): Promise<void> {
  if (extent.end - extent.start > LONGEST_WITH_FIELDS) return;
  for (const { cells, fault } of recordsOf(await text.textOf(extent), dialect.separator)) {
    if (fault && cells.some((cell) => /[\r\n]/.test(cell)))
      throw new Ambiguity('a stray quote may have joined several rows here; mend it through @line');
    await text.scanner.pace.step();
  }
}

/** Puts the new text in the place of a range, or after it, in the file's own encoding and line ending. */
export async function patchFor(reading: Reading, { noun, range, column, written, inserting }: Edit): Promise<Patch> {
  const { file, name, path } = reading;
  refuseIfCompressed(await copyOf(file, 0, Math.min(FIRST_LOOK, file.size)), name, path);
  return divided(reading, noun, async (division) => {
    const text = division.text.checkReadable();
    await checkIsText(text, [0]);
    const extent = await division.find(range);
    if (!extent || extent.start === extent.end) throw new FsError('ENOENT', `the file has no such ${noun}`);
    await checkIsText(text, [extent.start, extent.end]);
    const rows = division instanceof Rows ? division : undefined;
    if (rows && column) {
      if (inserting) throw new Ambiguity('a cell is replaced with >, and cannot be added to');
      return cellPatch(rows, extent, column, plainText(written, text));
    }
    if (rows && !inserting) await checkNoStrayQuote(rows, extent);

    const [ending, ended] = [await division.endingNear(extent.end), await division.isEnded(extent.end)];
    const plain = plainText(written, text);
    let fresh = rows ? await asRecords(rows, plain, ending) : plain.replace(/\r?\n/g, ending);
    if (fresh !== '' && ended && !fresh.endsWith(ending)) fresh += ending;
    if (fresh !== '' && inserting && !ended) fresh = ending + fresh;
    const bytes = text.format.encode(Buffer.from(fresh, 'latin1'));
    return { start: inserting ? extent.end : extent.start, end: extent.end, bytes };
  });
}
