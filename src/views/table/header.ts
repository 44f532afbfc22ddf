/** Finding a column by its name. Names and cells are byte strings. */
import type Iconv from 'iconv-lite';
import { createRequire } from 'node:module';
import { quote } from '../../metrics/model.js';
import { Refusal } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import { isText, toText } from '../../vfs/names.js';
import type { Later } from '../../vfs/types.js';
import { unescaped, type Column } from '../read/address.js';
import { Ambiguity, cellAt, FAULTS, isBlank, type CsvRecord } from './csv.js';
import type { Dialect } from './dialect.js';
import type { Rows } from './rows.js';

const NAMES_SHOWN = 20;
const LONGEST_KEPT_HEADER = 2048;
const COMMONEST_CODE_PAGE = 'windows-1252';
/** What else spreadsheets save in: Windows elsewhere in the world, then DOS and the Mac. */
const CODE_PAGES = [1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950, 850, 866]
  .map((number) => `cp${number}`)
  .concat('macintosh');

/** A header, and its columns that have a name. */
interface Named {
  readonly name: string;
  readonly header: string[];
  readonly columns: number[];
}

/** Which cell of a row is meant, from 0 or from -1. Where that goes by a name, `width` is the header's. */
export interface Position {
  readonly index: number;
  readonly width?: number;
}

/** A dialect is found anew whenever its file has changed. */
const lastNamed = new WeakMap<Dialect, Named>();

function readable(name: string, codePage = COMMONEST_CODE_PAGE): string {
  const iconv = () => createRequire(import.meta.url)('iconv-lite') as typeof Iconv;
  return (isText(name) ? toText(name) : iconv().decode(Buffer.from(name, 'latin1'), codePage)).normalize().trim();
}

const folded = (name: string) => name.normalize('NFKC').toUpperCase().replace(/\s+/g, ' ');

/** The columns that have a name: exactly if any do, and otherwise as a person would type it. */
function columnsNamed(header: string[], name: string): number[] {
  const where = (matches: (cell: string) => boolean) => header.flatMap((cell, index) => (matches(cell) ? [index] : []));
  const exact = where((cell) => cell === name);
  if (exact.length > 0) return exact;
  const spellings = [name, unescaped(name)].map((each) => readable(each));
  const isLegacy = !header.every(isText) && spellings.some((each) => /[^ -~]/.test(each));
  for (const codePage of [COMMONEST_CODE_PAGE, ...(isLegacy ? CODE_PAGES : [])])
    for (const form of [String, folded]) {
      const wanted = spellings.map((each) => form(each));
      const found = where((cell) => wanted.includes(form(readable(cell, codePage))));
      if (found.length > 0) return found;
    }
  return [];
}

/** The header is row 1 or, where that lacks the name, the row under a title. */
async function headerWith(rows: Rows, name: string): Promise<Named> {
  let [found, size] = [{ name, header: [], columns: [] } as Named, 0];
  for (const row of new Set([1, rows.dialect.headerRow])) {
    const extent = await rows.find({ first: row, last: row, single: true });
    const record = extent && (await rows.recordAt(extent));
    if (record?.fault && record.doubtFrom < Infinity && row === rows.dialect.headerRow)
      throw new Ambiguity(`in the header, ${FAULTS[record.fault]}`);
    const header = record?.doubtFrom === Infinity ? record.cells : [];
    [found, size] = [{ name, header, columns: columnsNamed(header, name) }, extent ? extent.end - extent.start : 0];
    if (found.columns.length > 0) break;
  }
  if (size <= LONGEST_KEPT_HEADER) lastNamed.set(rows.dialect, found);
  return found;
}

/** `width` is that of the rows in question. */
export function positionOf(rows: Rows, { index, name }: Column, width: number): Later<Position> {
  const numbered = { index: index !== undefined && index > 0 ? index - 1 : (index ?? 0) };
  if (index !== undefined && Math.abs(index) <= width) return numbered;
  const last = lastNamed.get(rows.dialect);
  return after(last?.name === name ? last : headerWith(rows, name), ({ header, columns: [column, other] }) => {
    // A number that no column has, such as 2024, may still be the name of one.
    if (index !== undefined && (column === undefined || Math.abs(index) <= header.length)) return numbered;
    if (column === undefined) {
      const names = header.slice(0, NAMES_SHOWN).map((cell) => quote(readable(cell)));
      if (header.length > NAMES_SHOWN) names.push('…');
      const reason = `no column is named ${quote(toText(name))}; the header has ${names.join(', ') || 'none'}`;
      throw new Refusal('ENOENT', rows.text.reading.path, reason);
    }
    if (other !== undefined)
      throw new Ambiguity(
        `columns ${column + 1} and ${other + 1} are both named ${quote(toText(name))}; give a number`,
      );
    return { index: column, width: header.length };
  });
}

/** `hint` follows the message for a faulty quote. */
export function cellIn(record: CsvRecord, { index, width }: Position, hint: string): string | undefined {
  const { cells } = record;
  const cell = cellAt(record, index, hint);
  if (width !== undefined && cells.length > width && !cells.slice(width).every(isBlank))
    throw new Ambiguity(
      `this row has ${cells.length} cells and the header ${width}, so names may not line up; give a number`,
    );
  return cell;
}
