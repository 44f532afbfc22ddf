/** Putting new text in one cell of a row. */
import type { Patch } from '../../rewrite/partial-change.js';
import { FsError } from '../../vfs/errors.js';
import type { Column } from '../read/address.js';
import { quoteHint } from '../read/fields.js';
import { ONE_COLUMN } from '../table/csv.js';
import { tableKindOf } from '../table/dialect.js';
import { cellIn, positionOf } from '../table/header.js';
import type { Rows } from '../table/rows.js';
import type { Extent } from '../text/text-file.js';

function needsQuotes(value: string, { dialect: { separator }, text }: Rows, isAlone: boolean): boolean {
  // Alone in its row, an empty cell would be an empty line, and in a table of one column any separator a second column.
  if ((isAlone && value === '') || (separator === ONE_COLUMN && /[,;|\t]/.test(value))) return true;
  // Many readers of TSV know no quotes, so there one inside the text is left as it is.
  return (
    value.includes(separator) || (tableKindOf(text.reading.name) === 'tsv' ? /^ *"|[\r\n]/ : /["\r\n]/).test(value)
  );
}

/** `plain` is the new text. One line ending after it is no part of it. */
export async function cellPatch(rows: Rows, row: Extent, column: Column, plain: string): Promise<Patch> {
  const { text } = rows;
  const record = await rows.recordAt(row);
  const position = await positionOf(rows, column, record.cells.length);
  if (cellIn(record, position, quoteHint(rows)) === undefined) throw new FsError('ENOENT', 'the row has no such cell');
  const index = position.index < 0 ? record.cells.length + position.index : position.index;
  const value = plain.replace(/\r?\n$/, '');
  const written = needsQuotes(value, rows, record.cells.length === 1) ? `"${value.replaceAll('"', '""')}"` : value;

  const encoded = (chars: string) => text.format.encode(Buffer.from(chars, 'latin1'));
  const old = await text.textOf(row);
  const offsetOf = (at: number) => row.start + encoded(old.slice(0, at)).length;
  const [before = -1, end = 0] = [record.ends[index - 1], record.ends[index]];
  return { start: offsetOf(before + 1), end: offsetOf(end), bytes: encoded(written) };
}
