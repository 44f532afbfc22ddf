/** What lines and rows have in common: how an address becomes a stretch of the text. */
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import type { Range } from '../read/address.js';
import type { Extent, TextFile } from './text-file.js';

/** A range of up to this many is walked, not looked up a second time. */
const SHORT_RANGE = 1000;

/** A way of dividing a text: into lines, or into rows. */
export abstract class Division {
  abstract readonly noun: 'line' | 'row';

  /** `start` is where the first of them starts. */
  constructor(
    readonly text: TextFile,
    protected readonly start: number,
  ) {}

  abstract count(): Promise<number>;

  /** The line ending that text put at `offset`, the end of one of them, should have. */
  abstract endingNear(offset: number): Promise<string>;

  /** Whether the one that stops at `offset` has its ending. */
  abstract isEnded(offset: number): Promise<boolean>;

  /** Counts from 1. */
  protected abstract startOf(nth: number): Later<number | undefined>;

  /** Where `count` of them end, given the start of the first. */
  protected abstract skip(start: number, count: number): Later<number>;

  /** The first start of one at `offset` or after it. */
  protected abstract startFrom(offset: number): Later<number | undefined>;

  protected async startFromEnd(nth: number): Promise<number | undefined> {
    const fromTop = (await this.count()) + 1 - nth;
    return fromTop > 0 ? this.startOf(fromTop) : undefined;
  }

  protected end(): Later<number> {
    return this.text.end();
  }

  /** Gives undefined for a single one that is not there. */
  find(range: Range): Later<Extent | undefined> {
    const { first, last, single } = range;
    const span = last - first + 1;
    return after(this.locate(first), (start) => {
      if (start === undefined && single) return undefined;
      if (start === undefined || last < 0 !== first < 0 || last === -1 || span > SHORT_RANGE)
        return this.findEnd(range, start);
      return after(this.skip(start, span), (end) => ({ start, end }));
    });
  }

  /** One of near-equal parts, counted from 1. Each starts at the first start from an equal share on. */
  async part(part: number, parts: number): Promise<Extent> {
    const size = await this.text.size();
    const boundary = async (index: number) => {
      const share = Number((BigInt(size) * BigInt(index)) / BigInt(parts));
      return share === 0 || index === parts
        ? share
        : ((await this.startFrom(share - (share % this.text.format.unit))) ?? size);
    };
    return { start: await boundary(part - 1), end: await boundary(part) };
  }

  private locate(index: number): Later<number | undefined> {
    return index < 0 ? this.startFromEnd(-index) : this.startOf(index);
  }

  private async findEnd({ first, last }: Range, found?: number): Promise<Extent> {
    const start = found ?? (first < 0 ? this.start : await this.end());
    const next = last === -1 ? undefined : await this.locate(last + 1);
    return { start, end: Math.max(next ?? (last < -1 ? start : await this.end()), start) };
  }
}
