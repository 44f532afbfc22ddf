/** Finding lines. */
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import { Division } from './division.js';
import { CR } from './format.js';
import { countOf, FIRST_STEP, SCAN_BLOCK, STATES, type Block } from './scanner.js';
import { StrideTable, type Mark, type Tallier } from './stride-table.js';
import type { TextFile } from './text-file.js';

const tallyEndings: Tallier = (block, tally, from, to) => tally + block.endings(from, to) * STATES;

export class Lines extends Division {
  readonly noun = 'line';

  constructor(text: TextFile) {
    super(text, text.format.start);
  }

  async count(): Promise<number> {
    const [position, tally] = await this.seek(Infinity);
    const end = await this.text.end();
    const rest = await this.text.scanner.visit(position, Math.min(Math.max(end - position, 0), SCAN_BLOCK), (block) =>
      block.endings(),
    );
    return countOf(tally) + rest + (end > this.start && !(await this.isEnded(end)) ? 1 : 0);
  }

  async isEnded(offset: number): Promise<boolean> {
    const { format, scanner } = this.text;
    return (
      offset > this.start && format.unitAt(await scanner.read(offset - format.unit, format.unit), 0) === format.ending
    );
  }

  /** The ending of the line that stops at `offset`, or failing that of the one before. */
  async endingNear(offset: number): Promise<string> {
    const { format, scanner } = this.text;
    if (format.ending === CR) return '\r';
    const at = ((await this.backward(offset, 1)) ?? 0) - 2 * format.unit;
    return at >= this.start && format.unitAt(await scanner.read(at, format.unit), 0) === CR ? '\r\n' : '\n';
  }

  /** The offset past the nth ending before `offset`. With just one too few, it is the start of the text. */
  async backward(offset: number, nth: number): Promise<number | undefined> {
    for (let step = FIRST_STEP; offset > this.start; step = Math.min(step * 2, SCAN_BLOCK)) {
      const length = Math.min(step, offset - this.start);
      const found = await this.text.scanner.visit((offset -= length), length, (block) => {
        const count = block.endings();
        return count >= nth ? block.afterEnding(count - nth + 1) : void (nth -= count);
      });
      if (found !== undefined) return found;
    }
    return nth === 1 ? this.start : undefined;
  }

  protected override async startFromEnd(nth: number): Promise<number | undefined> {
    const { isPacked, limit, format } = this.text;
    // Unpacking goes only forward.
    if (isPacked) return super.startFromEnd(nth);
    if (limit <= this.start) return undefined;
    return this.backward((await this.isEnded(limit)) ? limit - format.unit : limit, nth);
  }

  protected startOf(nth: number): Later<number | undefined> {
    const found =
      nth === 1
        ? this.start
        : after(this.seek(nth - 1), ([position, tally, distance]) =>
            this.forward(position, nth - 1 - countOf(tally), distance),
          );
    return after(found, (start) =>
      start === undefined ? start : after(this.text.goesOnAt(start), (goesOn) => (goesOn ? start : undefined)),
    );
  }

  protected skip(start: number, count: number): Later<number> {
    return after(this.forward(start, count), (end) => end ?? this.text.end());
  }

  protected startFrom(offset: number): Later<number | undefined> {
    return this.forward(Math.max(offset - this.text.format.unit, 0), 1);
  }

  /** The offset past the nth ending from `offset` on. */
  private forward(offset: number, nth: number, step?: number): Later<number | undefined> {
    const look = (block: Block) => {
      const count = block.endings();
      return count >= nth ? block.afterEnding(nth) : void (nth -= count);
    };
    return this.text.scanner.search(offset, this.text.limit, look, step);
  }

  private seek(wanted: number): Later<Mark> {
    const { text, start } = this;
    return text.seek(`lines ${text.format.ending}`, () => new StrideTable(start, 0, tallyEndings), text.limit, wanted);
  }
}
