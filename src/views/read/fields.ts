/** One field of a line, or one cell of a row. Text is a byte string here, so any code page passes untouched. */
import { quote } from '../../metrics/model.js';
import { after } from '../../vfs/later.js';
import { toText } from '../../vfs/names.js';
import type { Later } from '../../vfs/types.js';
import { Ambiguity, cellAt, FAULTS, readRecord } from '../table/csv.js';
import { dialectOf, tableKindOf, type Dialect } from '../table/dialect.js';
import { cellIn, positionOf } from '../table/header.js';
import { Rows } from '../table/rows.js';
import { CR } from '../text/format.js';
import { isJson, jsonField } from '../text/json.js';
import type { Extent, TextFile } from '../text/text-file.js';
import { unescaped, type Column } from './address.js';

const USE_ROWS = 'read it through @row';

/** Gives a line's field. The line comes without its ending. */
type Picker = (line: string) => string | undefined;

function csvField(line: string, { separator, escapesWithBackslash }: Dialect, index: number): string | undefined {
  const record = readRecord(line, 0, separator);
  if (escapesWithBackslash && line.includes('\\"')) throw new Ambiguity(FAULTS.backslash);
  if (record.fault === 'open quote')
    throw new Ambiguity(`${FAULTS[record.fault]} on this line; if its cell spans lines, ${USE_ROWS}`);
  const cell = cellAt(record, index);
  if (/[^\r]/.test(line.slice(record.end))) throw new Ambiguity(`a CR on this line ends a record; ${USE_ROWS}`);
  return cell;
}

/** For the lines from `start` on. */
export async function pickerFor(text: TextFile, start: number, { name, index: number }: Column): Promise<Picker> {
  if (number === undefined) {
    // The last is the spelling of jq.
    const paths = [...new Set([name, unescaped(name), name.replace(/\[(\d+)\]/g, '.$1').replace(/^\.+/, '')])];
    return (line) => (isJson(line) ? jsonField(line, paths) : undefined);
  }
  const [kind, index] = [tableKindOf(text.reading.name), number > 0 ? number - 1 : number];
  if (kind === 'tsv') return (line) => line.split('\t').at(index);
  if (kind !== 'csv') return (line) => line.match(/[^ \t,;]+/g)?.at(index);
  const dialect = await dialectOf(text);
  if (await new Rows(text, dialect).isInCell(start))
    throw new Ambiguity(`this line starts inside a quoted cell that spans lines; ${USE_ROWS}`);
  return (line) => csvField(line, dialect, index);
}

export const noKeys = ({ name }: Column, why: string): Ambiguity =>
  new Ambiguity(`${quote(toText(name))} is not a field number, and ${why}; columns have names in @row`);

export async function fieldOfLine(text: TextFile, extent: Extent, column: Column): Promise<string | undefined> {
  const line = (await text.textWithFields(extent, 'line')).replace(text.format.ending === CR ? /\r$/ : /\r?\n$/, '');
  const field = (await pickerFor(text, extent.start, column))(line);
  if (field === undefined && column.index === undefined && !isJson(line)) throw noKeys(column, 'this line is not JSON');
  return field;
}

export const quoteHint = ({ text }: Rows): string =>
  tableKindOf(text.reading.name) === 'tsv' ? '; if quotes are plain text in this file, read it through @line' : '';

export function cellOfRow(rows: Rows, extent: Extent, column: Column): Later<string | undefined> {
  return after(rows.recordAt(extent), (record) =>
    after(positionOf(rows, column, record.cells.length), (position) =>
      cellIn(record, position, record.fault ? quoteHint(rows) : ''),
    ),
  );
}
