/** How one CSV file is written: its separator, where its rows start, and which of them is the header. */
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import { firstRecords, isBlank, usualWidth, type Sample } from './csv.js';
import { detectSeparator, isNumber } from './separator.js';
import type { TextFile } from '../text/text-file.js';

const SAMPLE = 64 << 10;
/** Excel's way to name the separator. It does not show that line as a row. */
const DECLARATION = /^("?)sep=([^"\r\n\x80-\xff])\1(?:\r\n|\r|\n|$)/i;

export interface Dialect {
  readonly separator: string;
  /** The offset of row 1. */
  readonly start: number;
  /** The first row that is as wide as the table, and so not a title. */
  readonly headerRow: number;
  /** How many rows there are down to the header: row 1, unless that is a title. */
  readonly topRows: number;
  /** The number of cells that most rows have. */
  readonly width: number;
  readonly escapesWithBackslash: boolean;
}

/** What a file's name says of its fields. */
export function tableKindOf(name: string): 'csv' | 'tsv' | undefined {
  const [, kind] = /\.(csv|tsv)(?:\.gz)?$/i.exec(name) ?? [];
  return kind?.toLowerCase() as 'csv' | 'tsv' | undefined;
}

/** R leaves out the name of its first column, and some programs end each row but the header with a separator. */
const isShortHeader = (cells: string[], width: number) =>
  cells.length >= Math.max(width - 1, 2) && !cells.some((cell) => /^(?: |$)/.test(cell) || isNumber(cell));

async function examine(text: TextFile, tabs: boolean): Promise<Dialect> {
  const { start, unit } = text.format;
  const end = Math.max(Math.min(start + SAMPLE, text.limit), start);
  const head = await text.textOf({ start, end });
  const [line = '', , declared] = DECLARATION.exec(head) ?? [];
  const sample: Sample = { text: head.slice(line.length), whole: !(await text.goesOnAt(end)) };
  const separator = declared ?? (tabs ? '\t' : detectSeparator(sample));
  const records = firstRecords(sample, separator);
  const width = usualWidth(records.filter(({ cells }) => cells.length > 1));
  const header = records.findIndex(
    ({ cells }) =>
      cells.length >= width && cells.filter((cell) => !isBlank(cell)).length >= Math.min(Math.max(width, 1), 2),
  );
  return {
    separator,
    start: start + line.length * unit,
    headerRow: Math.max(header, 0) + 1,
    topRows: isShortHeader(records[0]?.cells ?? [], width) ? 1 : Math.max(header, 0) + 1,
    width: Math.max(width, 1),
    escapesWithBackslash: records.some(({ fault }) => fault === 'backslash'),
  };
}

export function dialectOf(text: TextFile): Later<Dialect> {
  const { findings, reading } = text;
  const tabs = tableKindOf(reading.name) === 'tsv';
  if (findings.dialect?.tabs === tabs) return findings.dialect.found;
  return after(examine(text, tabs), (found) => (findings.dialect = { tabs, found }).found);
}
