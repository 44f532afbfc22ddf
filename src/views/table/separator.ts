/** Choosing the separator of a CSV file from its first records. */
import { Ambiguity, firstRecords, isBlank, ONE_COLUMN, usualWidth, type CsvRecord, type Sample } from './csv.js';

const SEPARATORS = [',', ';', '\t', '|'];
/** With its sign, its marks for thousands and decimals, and a currency or a unit. */
const NUMBER =
  /^[^\d ,;|\t]{0,3} ?[+-]?\d(?:[\d.,']|(?: |\xa0|\xc2\xa0|\xe2\x80\xaf)\d)*(?: |\xc2?\xa0)?[^\d ,;|\t]{0,3}$/;
const AMOUNT = /^[^\d,]*\d[^,]*,\d+[^\d,]*$|^[^\d,]*\d{1,3}(?:,\d{3})+(?:\.\d+)?[^\d,]*$/;
const LONGEST_NUMBER = 40;
const WIDE = 6;
/** So many lines above and below a short table may be its title and its footer. */
const MOST_AROUND = 12;

export const isNumber = (cell: string) => cell.length <= LONGEST_NUMBER && NUMBER.test(cell.trim());
/** A number whose commas are a decimal mark or mark thousands. */
const isAmount = (cell: string) => isNumber(cell) && AMOUNT.test(cell);
const isEmpty = ({ cells, fault }: CsvRecord) => !fault && cells.length === 1 && cells.every(isBlank);
const isComment = ({ cells }: CsvRecord) =>
  /^#(?: |#|$)/.test(cells[0] ?? '') && !(cells[0] === '#' && cells.length > 1);
const isSplit = ({ cells }: CsvRecord) => cells.length > 1;

/** The start of a file as one separator would have it: perhaps a title, and then a table. */
class Reading {
  private readonly title: CsvRecord[];
  private readonly table: CsvRecord[];
  /** The records of the table that the separator does split. */
  private readonly rows: CsvRecord[];
  private readonly afterGap: boolean;
  readonly width: number;

  constructor(
    sample: Sample,
    readonly separator: string,
  ) {
    const all = firstRecords(sample, separator);
    const filled = all.filter((record) => !isEmpty(record));
    const records = filled.every(isComment) ? filled : filled.filter((record) => !isComment(record));
    const top = records.find(isSplit);
    this.title = top ? records.slice(0, records.indexOf(top)) : records;
    this.table = records.slice(this.title.length);
    this.rows = this.table.filter((record) => isSplit(record) && record.doubtFrom === Infinity);
    this.width = usualWidth(this.rows);
    const at = top ? all.indexOf(top) : 0;
    const gaps = [all[at - 1], all[at + 1]].map((record) => record !== undefined && isEmpty(record));
    this.afterGap = gaps[0] === true && gaps[1] === false;
  }

  /** How badly the file fits. A header that is split outweighs any number of rows that another separator splits. */
  get misfit(): number {
    return (this.table.length - this.rows.length) * 2 + (this.afterGap && this.hasHeader ? 0 : this.title.length);
  }

  get ragged(): number {
    return this.rows.filter(({ cells }) => cells.length !== this.width).length;
  }

  /** Quotes that stand around whole cells speak for a separator. */
  get quoted(): number {
    return this.rows.reduce((sum, { quoted }) => sum + quoted, 0);
  }

  /** A space follows it everywhere, as in `Doe, John` and `Home | Shop`. */
  get isPunctuation(): boolean {
    return this.quoted === 0 && this.rows.every(({ cells }) => cells.slice(1).every((cell) => cell.startsWith(' ')));
  }

  /** The commas that it leaves in cells belong to numbers, or to the wording of the header. */
  get explainsCommas(): boolean {
    const left = this.rows.flatMap(({ cells }, index) =>
      cells.filter((cell) => (index === 0 ? /,(?! )/ : /,/).test(cell)),
    );
    return left.length > 0 && left.every(isAmount);
  }

  /** Wide rows that agree, one after another, are no accident however much text stands around them. */
  private get hasWideRows(): boolean {
    const { table, width } = this;
    const fits = (index: number) => table[index]?.cells.length === width;
    return width >= WIDE && !this.isPunctuation && table.some((_, index) => fits(index) && fits(index + 1));
  }

  /** Whether even rows that stand together are a table, though title and footer have more lines than they. */
  private get isShortTable(): boolean | undefined {
    const { title, table, rows, width } = this;
    const together = rows.every((record, index) => record === table[index]);
    if (!together || this.ragged > 0 || this.isPunctuation || title.length + table.length > rows.length + MOST_AROUND)
      return false;
    const hasNumbers = rows[0]?.cells.some((_, column) => rows.every(({ cells }) => isNumber(cells[column] ?? '')));
    if (rows.length === 1) return width > 2 && hasNumbers === true;
    return hasNumbers === true || width > 2 || undefined;
  }

  private get hasHeader(): boolean {
    return this.rows.length > 1 && this.rows[0]?.cells.some(isNumber) === false;
  }

  /** Whether this is a table at all, and not one column with the separator in some cells. Undefined if it may be either. */
  get isTable(): boolean | undefined {
    const { title, table, rows, separator } = this;
    if (!table.some(isSplit) || (rows.length === 0 && separator !== ',')) return false;
    const onlyAmounts = (records: CsvRecord[]) =>
      separator === ',' &&
      records.length > 0 &&
      records.every(({ cells, quoted }) => !quoted && isAmount(cells.join()));
    if (title.length === 0) {
      const headerIsWording = rows[0]?.quoted === 0 && rows[0].cells.slice(1).every((cell) => cell.startsWith(' '));
      if (headerIsWording && onlyAmounts(rows.slice(1)) && !rows[0]?.cells.some(isNumber)) return false;
      if (table.filter(isSplit).length * 2 >= table.length || this.quoted > 0) return true;
      return this.isPunctuation ? false : separator === ',' || separator === '\t' || undefined;
    }

    if (onlyAmounts(rows))
      return this.width > 2 && this.ragged === 0 && rows.length === table.length ? undefined : false;
    const [, second] = table;
    const startsEvenly = second?.cells.length === table[0]?.cells.length;
    if (this.quoted > 0 || this.hasWideRows) return true;
    if (startsEvenly && this.hasHeader && (this.afterGap || second?.cells.some(isNumber))) {
      if (!this.isPunctuation || rows.length * 2 > title.length + table.length) return true;
    }
    if (rows.length < title.length || rows.length * 5 < table.length * 4) return this.isShortTable;
    if (separator === '\t' || (separator === ',' && !this.isPunctuation)) return true;
    if (this.isPunctuation) return separator === ',' && this.ragged === 0 && rows.length > 1 ? undefined : false;
    if (this.ragged * 5 > rows.length) return false;
    const wordsAbove = title.flatMap(({ cells }) => cells.join().split(' '));
    return this.afterGap || wordsAbove.length > 2 || wordsAbove.some((word) => /[\d:]/.test(word)) || undefined;
  }
}

/** Reasons to prefer `a` to `b`, the weightiest first. */
const PREFERENCES: ((a: Reading, b: Reading) => boolean)[] = [
  (a, b) => a.misfit < b.misfit,
  (a, b) => a.quoted > b.quoted,
  // Spreadsheets pair decimal commas with these two. Nothing pairs them with a bar, so `a|2,5` stays a tie.
  (a, b) => b.separator === ',' && a.separator !== '|' && a.explainsCommas,
  (a, b) => a.ragged < b.ragged,
  (a, b) => (a.separator === ',' || a.separator === '\t') && !a.isPunctuation && b.isPunctuation,
  (a, b) => a.width >= WIDE && (a.separator === '\t' || (b.isPunctuation && !a.isPunctuation && a.width > b.width)),
  (a, b) => b.separator === '|' && a.width > b.width && !b.explainsCommas,
];

const beats = (a: Reading, b: Reading) =>
  PREFERENCES.find((prefers) => prefers(a, b) || prefers(b, a))?.(a, b) === true;

export function detectSeparator(sample: Sample): string {
  const readings = SEPARATORS.filter((separator) => sample.text.includes(separator))
    .map((separator) => new Reading(sample, separator))
    .filter((reading) => reading.isTable !== false);
  const unbeaten = readings.filter((reading) => !readings.some((other) => beats(other, reading)));
  const [best, rival] = unbeaten.length > 0 ? unbeaten : readings;
  if (!best) return ONE_COLUMN;
  const shown = JSON.stringify(best.separator);
  if (rival)
    throw new Ambiguity(
      `both ${shown} and ${JSON.stringify(rival.separator)} could be this file's separator; say which with a first line like sep=;`,
    );
  if (best.isTable === undefined)
    throw new Ambiguity(
      `this could be one column, or a table with the separator ${shown}; say which with a first line: sep=${best.separator} or, for one column, sep=^`,
    );
  return best.separator;
}
