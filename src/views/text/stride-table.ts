/** The sparse index: for each stride of a file, how many line endings or records come before it. */
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import { countOf, SCAN_BLOCK, type Block, type Scanner } from './scanner.js';

/** The table has an entry for this many bytes, so a lookup searches no more. */
const STRIDE = 64 << 10;
/** A guess at a distance is rounded up by this much and more. */
const MARGIN = 1024;

/** Adds to a tally what lies in a stretch of a block. */
export type Tallier = (block: Block, tally: number, from: number, to: number) => number;

/** A place in a file, the tally of all that is before it, and about how far on from there the thing sought is. */
export type Mark = readonly [position: number, tally: number, distance?: number];

export class StrideTable {
  private tallies = new Float64Array(16);
  private strides = 0;

  constructor(
    private readonly start: number,
    firstTally: number,
    private readonly add: Tallier,
  ) {
    this.tallies[0] = firstTally;
  }

  get memory(): number {
    return this.tallies.byteLength;
  }

  /** The last stride boundary up to `end` whose count is below `wanted`. Several callers may extend a table at a time. */
  seek(scanner: Scanner, end: number, wanted: number): Later<Mark> {
    const whole = Math.max(Math.floor((end - this.start) / STRIDE), 0);
    const reached = () => this.strides >= whole || this.countAt(this.strides) >= wanted;
    return after(reached() ? undefined : this.extend(scanner, whole, reached), () => {
      let [low, high] = [0, Math.min(this.strides, whole)];
      while (low < high) {
        const middle = Math.ceil((low + high) / 2);
        if (this.countAt(middle) < wanted) low = middle;
        else high = middle - 1;
      }
      const before = this.countAt(low);
      const share = low < this.strides ? Math.min((wanted - before) / (this.countAt(low + 1) - before), 1) : 1;
      return [this.start + low * STRIDE, this.tallies[low] ?? 0, Math.ceil((share * STRIDE) / MARGIN + 1) * MARGIN];
    });
  }

  private countAt(stride: number): number {
    return countOf(this.tallies[stride] ?? 0);
  }

  private async extend(scanner: Scanner, whole: number, reached: () => boolean): Promise<void> {
    for (let more = true; more && !reached();) {
      const from = this.strides;
      const length = Math.min((whole - from) * STRIDE, SCAN_BLOCK);
      more = await scanner.visit(this.start + from * STRIDE, length, (block) => {
        if (from === this.strides) {
          for (let end = STRIDE; end <= block.length; end += STRIDE)
            this.push(this.add(block, this.tallies[this.strides] ?? 0, end - STRIDE, end));
        }
        return block.length === length;
      });
    }
  }

  private push(tally: number): void {
    if (++this.strides === this.tallies.length) {
      const grown = new Float64Array(Math.ceil(this.strides * 1.25));
      grown.set(this.tallies);
      this.tallies = grown;
    }
    this.tallies[this.strides] = tally;
  }
}
