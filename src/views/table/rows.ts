/** Finding the records of a CSV file. */
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import { Ambiguity, FAULTS } from './csv.js';
import { dialectOf, type Dialect } from './dialect.js';
import { Division } from '../text/division.js';
import { countOf, STATES, type Block } from '../text/scanner.js';
import { StrideTable, type Mark, type Tallier } from '../text/stride-table.js';
import type { TextFile } from '../text/text-file.js';

/** States of `records` in count.wat. */
const IN_QUOTES = 1;
const BEFORE_RECORD = 2 | 8;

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
    if (isInQuotes(tally)) throw this.neverClosed(`in row ${countOf(tally)}`);
    return countOf(tally);
  }

  /** A range that runs to the end of the file is only good if the file does not end inside quotes. */
  protected override async end(): Promise<number> {
    await this.count();
    return super.end();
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
