/** One field of a line, or one cell of a row. Text is a byte string here, so any code page passes untouched. */
import { quote } from '../../metrics/model.js';
import { Refusal } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import { isText, toText } from '../../vfs/names.js';
import type { Later } from '../../vfs/types.js';
import type { Column } from './address.js';
import { Ambiguity, FAULTS, isBlank, readRecord } from '../table/csv.js';
import { dialectOf, tableKindOf, type Dialect } from '../table/dialect.js';
import { CR } from '../text/format.js';
import { Rows } from '../table/rows.js';
import type { Extent, TextFile } from '../text/text-file.js';

export const LONGEST_WITH_FIELDS = 4 << 20;
const NAMES_SHOWN = 20;
const USE_ROWS = 'read it through @row';
const LONGEST_KEPT_HEADER = 2048;

/** A header, and its columns that have a name. */
interface Named {
  readonly name: string;
  readonly header: string[];
  readonly columns: number[];
}

/** A dialect is found anew whenever its file has changed. */
const lastNamed = new WeakMap<Dialect, Named>();

function textWithFields(text: TextFile, extent: Extent, noun: string): Later<string> {
  if (extent.end - extent.start > LONGEST_WITH_FIELDS)
    throw new Refusal(
      'EFBIG',
      text.reading.path,
      `fields are read from ${noun}s of up to ${LONGEST_WITH_FIELDS} bytes`,
    );
  return text.textOf(extent);
}

const numbered = (fields: string[], index: number) => fields.at(index > 0 ? index - 1 : index);

async function csvFields(text: TextFile, extent: Extent, line: string): Promise<string[]> {
  const dialect = await dialectOf(text);
  if (await new Rows(text, dialect).isInCell(extent.start))
    throw new Ambiguity(`this line starts inside a quoted cell that spans lines; ${USE_ROWS}`);
  const { cells, end, fault } = readRecord(line, 0, dialect.separator);
  if (dialect.escapesWithBackslash && line.includes('\\"')) throw new Ambiguity(FAULTS.backslash);
  if (fault === 'open quote')
    throw new Ambiguity(`${FAULTS[fault]} on this line; if its cell spans lines, ${USE_ROWS}`);
  if (fault) throw new Ambiguity(FAULTS[fault]);
  if (/[^\r]/.test(line.slice(end))) throw new Ambiguity(`a CR on this line ends a record; ${USE_ROWS}`);
  return cells;
}

export async function fieldOfLine(text: TextFile, extent: Extent, index: number): Promise<string | undefined> {
  const line = (await textWithFields(text, extent, 'line')).replace(text.format.ending === CR ? /\r$/ : /\r?\n$/, '');
  const kind = tableKindOf(text.reading.name);
  if (kind === 'csv') return numbered(await csvFields(text, extent, line), index);
  return numbered(kind === 'tsv' ? line.split('\t') : line.split(/[ \t,;]+/).filter((field) => field !== ''), index);
}

function cellsOf({ text, dialect }: Rows, extent: Extent): Later<string[]> {
  return after(textWithFields(text, extent, 'row'), (row) => {
    const { cells, fault } = readRecord(row, 0, dialect.separator);
    if (!fault) return cells;
    const isTsv = tableKindOf(text.reading.name) === 'tsv';
    throw new Ambiguity(
      FAULTS[fault] + (isTsv ? '; if quotes are plain text in this file, read it through @line' : ''),
    );
  });
}

/** A header in a legacy code page is taken for the commonest one, so that its names can be typed. */
const readable = (name: string) =>
  (isText(name) ? toText(name) : new TextDecoder('windows-1252').decode(Buffer.from(name, 'latin1')))
    .normalize()
    .trim();

/** A path cannot hold a slash, so a name may also be written as in a URL. */
const unescaped = (name: string) =>
  name.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));

/** The columns that have a name: exactly if any do, and otherwise as a person would type it. */
function columnsNamed(header: string[], name: string): number[] {
  const where = (matches: (cell: string) => boolean) => header.flatMap((cell, index) => (matches(cell) ? [index] : []));
  const exact = where((cell) => cell === name);
  const spellings = [name, unescaped(name)].map(readable);
  return exact.length > 0 ? exact : where((cell) => spellings.includes(readable(cell)));
}

/** The header is row 1 or, where that lacks the name, the row under a title. */
async function headerWith(rows: Rows, name: string): Promise<Named> {
  let [found, size] = [{ name, header: [], columns: [] } as Named, 0];
  for (const row of new Set([1, rows.dialect.headerRow])) {
    const extent = await rows.find({ first: row, last: row, single: true });
    const header = extent ? await cellsOf(rows, extent) : [];
    [found, size] = [{ name, header, columns: columnsNamed(header, name) }, extent ? extent.end - extent.start : 0];
    if (found.columns.length > 0) break;
  }
  if (size <= LONGEST_KEPT_HEADER) lastNamed.set(rows.dialect, found);
  return found;
}

export function cellOfRow(rows: Rows, extent: Extent, column: Column): Later<string | undefined> {
  const { index, name } = column;
  return after(cellsOf(rows, extent), (cells) => {
    if (index !== undefined && Math.abs(index) <= cells.length) return numbered(cells, index);
    const last = lastNamed.get(rows.dialect);
    return after(last?.name === name ? last : headerWith(rows, name), (named) => namedCell(rows, cells, column, named));
  });
}

function namedCell(
  rows: Rows,
  cells: string[],
  { index, name }: Column,
  { header, columns }: Named,
): string | undefined {
  const [column, other] = columns;
  // A number that no column has, such as 2024, may still be the name of one.
  if (index !== undefined && (column === undefined || Math.abs(index) <= header.length)) return undefined;
  if (column === undefined) {
    const names = header
      .slice(0, NAMES_SHOWN)
      .map((cell) => quote(readable(cell)))
      .join(', ');
    const reason = `no column is named ${quote(toText(name))}; the header has ${names}${header.length > NAMES_SHOWN ? ', …' : ''}`;
    throw new Refusal('ENOENT', rows.text.reading.path, reason);
  }
  if (other !== undefined)
    throw new Ambiguity(`columns ${column + 1} and ${other + 1} are both named ${quote(toText(name))}; give a number`);
  if (!cells.slice(header.length).every(isBlank))
    throw new Ambiguity(
      `this row has ${cells.length} cells and the header ${header.length}, so names may not line up; give a number`,
    );
  return cells[column];
}
