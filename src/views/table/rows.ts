/** Finding the records of a CSV file. */
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import type { Range } from '../read/address.js';
import { Ambiguity, FAULTS, readRecord, type CsvRecord } from './csv.js';
import { dialectOf, type Dialect } from './dialect.js';
import { Division } from '../text/division.js';
import { countOf, FIRST_STEP, STATES, type Block } from '../text/scanner.js';
import { StrideTable, type Mark, type Tallier } from '../text/stride-table.js';
import type { Extent, TextFile } from '../text/text-file.js';

/** States of `records` in count.wat. */
const IN_QUOTES = 1;
const BEFORE_RECORD = 2 | 8;

/** Line endings, blanks, and the mark with which DOS ends a file. */
const FILLERS = [...Buffer.from('\r\n \t\x1a')];

const isInQuotes = (tally: number) => ((tally % STATES) & IN_QUOTES) !== 0;

/** Made out here, so that a kept table holds on to no open file. */
const tallier =
  (separator: number): Tallier =>
  (block, tally, from, to) =>
    block.tallyRecords(separator, tally, from, to);

export class Rows extends Division {
  readonly noun = 'row';
  private readonly separator: number;

  constructor(
    text: TextFile,
    readonly dialect: Dialect,
  ) {
    super(text, dialect.start);
    this.separator = dialect.separator.charCodeAt(0);
  }

  static of(text: TextFile): Later<Rows> {
    return after(dialectOf(text), (dialect) => {
      if (dialect.escapesWithBackslash) throw new Ambiguity(`${FAULTS.backslash}, so where rows end is in doubt`);
      return new Rows(text, dialect);
    });
  }

  async count(): Promise<number> {
    const tally = await this.tallyAt(this.text.limit);
    await this.text.end();
    if (isInQuotes(tally)) throw this.neverClosed(`in row ${countOf(tally)}`);
    return countOf(tally);
  }

  /** A range that runs to the end of the file is only good if the file does not end inside quotes. */
  protected override async end(): Promise<number> {
    await this.count();
    return super.end();
  }

  /** Counting from the end starts at the last row that has anything in it: spreadsheets leave empty ones below. */
  protected override async startFromEnd(nth: number): Promise<number | undefined> {
    const fromTop = (await this.countFilled()) + 1 - nth;
    return fromTop > 0 ? this.startOf(fromTop) : undefined;
  }

  override find(range: Range): Later<Extent | undefined> {
    const found = super.find(range);
    return range.first < 0 ? after(found, (extent) => extent && this.withoutBlankEnd(extent)) : found;
  }

  /** Leaves out the empty rows at the end of the file. */
  async withoutBlankEnd({ start, end }: Extent): Promise<Extent> {
    const following = await this.text.scanner.read(end, Math.max(Math.min(FIRST_STEP, this.text.limit - end), 0));
    if (this.filledLength(following) > 0) return { start, end };
    const blank = await this.startFrom(await this.filledEnd());
    return { start, end: Math.max(Math.min(end, blank ?? end), start) };
  }

  recordAt(extent: Extent): Later<CsvRecord> {
    return after(this.text.textWithFields(extent, 'row'), (row) => readRecord(row, 0, this.dialect.separator));
  }

  /** Whether `offset` lies inside a quoted cell. */
  async isInCell(offset: number): Promise<boolean> {
    return offset > this.start && isInQuotes(await this.tallyAt(offset));
  }

  async isEnded(offset: number): Promise<boolean> {
    return (await this.endingAt(offset)) !== undefined;
  }

  /** The ending of the row that stops at `offset`, or failing that of the first. */
  async endingNear(offset: number): Promise<string> {
    return (await this.endingAt(offset)) ?? (await this.endingAt(await this.skip(this.start, 1))) ?? '\n';
  }

  protected startOf(nth: number): Later<number | undefined> {
    return after(this.seek(this.text.limit, nth), (mark) => after(this.forward(mark, nth), ([start]) => start));
  }

  protected skip(start: number, count: number): Later<number> {
    return after(this.forward([start, BEFORE_RECORD], count + 1), ([end, tally]) => {
      if (end === undefined && isInQuotes(tally)) throw this.neverClosed('here');
      return end ?? this.text.end();
    });
  }

  protected async startFrom(offset: number): Promise<number | undefined> {
    return this.startOf(countOf(await this.tallyAt(offset)) + 1);
  }

  private async countFilled(): Promise<number> {
    const tally = await this.tallyAt(await this.filledEnd());
    if (isInQuotes(tally)) throw this.neverClosed(`in row ${countOf(tally)}`);
    return countOf(tally);
  }

  /** The offset past the last character that is part of a cell's text. */
  private async filledEnd(): Promise<number> {
    for (let end = await this.text.end(); end > this.start; end -= FIRST_STEP) {
      const from = Math.max(end - FIRST_STEP, this.start);
      const length = this.filledLength(await this.text.scanner.read(from, end - from));
      if (length > 0) return from + length;
    }
    return this.start;
  }

  private filledLength(bytes: Buffer): number {
    const { format } = this.text;
    const isFiller = (unit?: number) => unit === this.separator || FILLERS.includes(unit ?? -1);
    let { length } = bytes;
    while (length > 0 && isFiller(format.unitAt(bytes, length - format.unit))) length -= format.unit;
    return length;
  }

  private neverClosed(where: string): Ambiguity {
    return new Ambiguity(`a quote that opens ${where} is never closed, so the rest of the file would be one cell`);
  }

  private async endingAt(offset: number): Promise<string | undefined> {
    const start = Math.max(offset - 2 * this.text.format.unit, this.start);
    return /\r\n$|[\r\n]$/.exec(await this.text.textOf({ start, end: offset }))?.[0];
  }

  /** Goes on from a mark to the start of the record that makes the count `nth`, or else to the tally at `end`. */
  private forward(
    [position, tally, distance]: Mark,
    nth: number,
    end = this.text.limit,
  ): Later<[number | undefined, number]> {
    const look = (block: Block) => {
      const found = block.findRecord(this.separator, tally, nth);
      return 'start' in found ? found.start : void (tally = found.tally);
    };
    return after(this.text.scanner.search(position, end, look, distance), (start) => [start, tally]);
  }

  private async tallyAt(offset: number): Promise<number> {
    const [, tally] = await this.forward(await this.seek(offset, Infinity), Infinity, offset);
    return tally;
  }

  private seek(end: number, wanted: number): Later<Mark> {
    const { start, separator } = this;
    return this.text.seek(
      `rows ${start} ${separator}`,
      () => new StrideTable(start, BEFORE_RECORD, tallier(separator)),
      end,
      wanted,
    );
  }
}
