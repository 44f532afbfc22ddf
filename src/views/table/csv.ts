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
  /** The cells of a record with a fault cannot be trusted. */
  readonly fault?: 'open quote' | 'text after quote' | 'backslash';
}

function endOfCell(text: string, at: number, separator: string): number {
  while (at < text.length && text[at] !== separator && text[at] !== '\n' && text[at] !== '\r') at++;
  return at;
}

/**
 * RFC 4180, as Python and spreadsheets read it: a quote counts only at the start of a cell, and LF, CRLF or CR ends
 * a record. Spaces may stand around a quoted cell.
 */
export function readRecord(text: string, at: number, separator: string): CsvRecord {
  const cells: string[] = [];
  let quoted = 0;
  let fault: CsvRecord['fault'];
  let closedAfterBackslash = false;
  for (; ; at++) {
    let open = at;
    while (text[open] === ' ' && separator !== ' ') open++;
    if (text[open] === '"') {
      let close = text.indexOf('"', open + 1);
      while (close >= 0 && text[close + 1] === '"') close = text.indexOf('"', close + 2);
      if (close < 0) return { cells, end: text.length, quoted, fault: fault ?? 'open quote' };
      cells.push(text.slice(open + 1, close).replaceAll('""', '"'));
      quoted++;
      at = endOfCell(text, close + 1, separator);
      closedAfterBackslash ||= text[close - 1] === '\\';
      if (/[^ ]/.test(text.slice(close + 1, at))) fault ??= closedAfterBackslash ? 'backslash' : 'text after quote';
    } else {
      const cell = text.slice(at, (at = endOfCell(text, at, separator)));
      if (closedAfterBackslash && cell.includes('"')) fault ??= 'backslash';
      cells.push(cell);
    }
    if (separator === ONE_COLUMN || text[at] !== separator) break;
  }
  return { cells, end: Math.min(at + (text.startsWith('\r\n', at) ? 2 : 1), text.length), quoted, fault };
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
    else if (records.length === 0) records.push({ ...record, fault: undefined });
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
