/** Reading CSV records. Text is a byte string here, so any code page passes untouched. count.wat follows the same rules. */

/** The file could be read in more than one way. The message says why, and what to do. */
export class Ambiguity extends Error {}

/** The separator of a table with one column: it ends the record before it can split it. */
export const ONE_COLUMN = '\n';

export interface CsvRecord {
  readonly cells: string[];
  /** Where the next record starts. */
  readonly end: number;
  /** How many cells were in quotes. */
  readonly quoted: number;
  /** Where each cell ends, with its quotes. */
  readonly ends: number[];
  readonly fault?: 'open quote' | 'text after quote' | 'backslash';
  /** The cells that have text after their closing quote. */
  readonly faulty?: number[];
  /** From this cell on, a fault leaves it open where cells end. */
  readonly doubtFrom: number;
}

function endOfCell(text: string, at: number, separator: string): number {
  while (at < text.length && text[at] !== separator && text[at] !== '\n' && text[at] !== '\r') at++;
  return at;
}

/** Whether `"quoted"rest` is surely one cell, as `"big" box` is, and no sign of a lost quote or of another separator. */
const isOneCell = (quoted: string, rest: string, separator: string) =>
  !/[\r\n]/.test(quoted) &&
  !(quoted.includes(separator) && /^[^ ]/.test(rest)) &&
  !quoted.endsWith(separator) &&
  !/^ *[,;|\t]/.test(rest) &&
  rest.split('"').length % 2 === 1;

/**
 * RFC 4180, as Python and spreadsheets read it: a quote counts only at the start of a cell, and LF, CRLF or CR ends
 * a record. Spaces may stand around a quoted cell.
 */
export function readRecord(text: string, at: number, separator: string): CsvRecord {
  const cells: string[] = [];
  const ends: number[] = [];
  let [quoted, doubtFrom] = [0, Infinity];
  let faulty: number[] | undefined;
  let fault: CsvRecord['fault'];
  let closedAfterBackslash = false;
  for (; ; at++) {
    let open = at;
    while (text[open] === ' ' && separator !== ' ') open++;
    if (text[open] === '"') {
      let close = text.indexOf('"', open + 1);
      while (close >= 0 && text[close + 1] === '"') close = text.indexOf('"', close + 2);
      if (close < 0) return { cells, ends, end: text.length, quoted, fault: fault ?? 'open quote', doubtFrom: 0 };
      const cell = text.slice(open + 1, close).replaceAll('""', '"');
      at = endOfCell(text, close + 1, separator);
      closedAfterBackslash ||= text[close - 1] === '\\';
      const rest = text.slice(close + 1, at);
      if (/[^ ]/.test(rest)) {
        fault ??= closedAfterBackslash ? 'backslash' : 'text after quote';
        (faulty ??= []).push(cells.length);
        if (!isOneCell(cell, rest, separator)) doubtFrom = Math.min(doubtFrom, cells.length);
      } else quoted++;
      cells.push(cell);
    } else {
      const cell = text.slice(at, (at = endOfCell(text, at, separator)));
      if (closedAfterBackslash && cell.includes('"')) fault ??= 'backslash';
      if (faulty && cell.includes('"')) doubtFrom = Math.min(doubtFrom, ...faulty.slice(0, 1));
      cells.push(cell);
    }
    ends.push(at);
    if (separator === ONE_COLUMN || text[at] !== separator) break;
  }
  const end = Math.min(at + (text.startsWith('\r\n', at) ? 2 : 1), text.length);
  return { cells, ends, end, quoted, fault, faulty, doubtFrom: fault === 'backslash' ? 0 : doubtFrom };
}

/** Counts from 0, or from -1 at the end. It refuses a cell that a fault has touched, and adds `hint` to the reason. */
export function cellAt({ cells, fault, faulty, doubtFrom }: CsvRecord, index: number, hint = ''): string | undefined {
  const at = index < 0 ? cells.length + index : index;
  if (fault && (faulty?.includes(at) || (index < 0 ? doubtFrom < Infinity : at >= doubtFrom)))
    throw new Ambiguity(FAULTS[fault] + hint);
  return cells[at];
}

/** Past this, a column's pattern is not worth making. */
const MOST_SKIPPED = 1000;

/**
 * A short cut for a whole column, four times as fast as `readRecord`. The function adds cell `index` of each record to
 * `cells`, and gives the offset of the first that is not plain and sound, has no ending, or is wider than `width`.
 */
export function soundRecords(separator: string, index: number, width?: number) {
  if (Math.abs(index) > MOST_SKIPPED || separator === ONE_COLUMN || separator === ' ')
    return (_text: string, at: number) => at;
  const mark = `\\x${separator.charCodeAt(0).toString(16).padStart(2, '0')}`;
  const cell = `(?:"[^"]*(?:""[^"]*)*(?<!\\\\)"|(?! *")[^${mark}\\r\\n]*)`;
  const [before, after] = index < 0 ? ['0,', -index - 1] : [index, `0,${width ? width - index - 1 : ''}`];
  const record = new RegExp(
    `(?:${cell}${mark}){${before}}(${cell})(?:${mark}${cell}){${after}}(?:\\r?\\n|\\r(?=[^]))`,
    'y',
  );
  return (text: string, at: number, cells: string[]): number => {
    for (let found; (record.lastIndex = at), (found = record.exec(text)); at = record.lastIndex) {
      const [, written = ''] = found;
      cells.push(written.startsWith('"') ? written.slice(1, -1).replaceAll('""', '"') : written);
    }
    return at;
  };
}

export function* recordsOf(text: string, separator: string): Generator<CsvRecord> {
  for (let at = 0; at < text.length;) {
    const record = readRecord(text, at, separator);
    yield record;
    at = record.end;
  }
}

/** The start of a file. Unless it is `whole`, its last record may be cut short. */
export interface Sample {
  readonly text: string;
  readonly whole: boolean;
}

const RECORDS_SAMPLED = 200;

export function firstRecords({ text, whole }: Sample, separator: string): CsvRecord[] {
  const records: CsvRecord[] = [];
  for (const record of recordsOf(text, separator)) {
    if (whole || record.end < text.length) records.push(record);
    else if (records.length === 0) records.push({ ...record, fault: undefined, doubtFrom: Infinity });
    if (records.length === RECORDS_SAMPLED) break;
  }
  return records;
}

export const isBlank = (cell: string): boolean => /^[ \t]*$/.test(cell);

/** The commonest number of cells, and of equally common ones the first. */
export function usualWidth(records: CsvRecord[]): number {
  const tally = new Map<number, number>();
  for (const { cells } of records) tally.set(cells.length, (tally.get(cells.length) ?? 0) + 1);
  return [...tally].sort(([, a], [, b]) => b - a)[0]?.[0] ?? 0;
}

export const FAULTS = {
  'open quote': 'a quote is left open',
  'text after quote': 'text follows the quote that closes a cell; a quote inside a quoted cell is written twice',
  backslash: 'quotes are escaped with a backslash, where CSV writes them twice',
};
