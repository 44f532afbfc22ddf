import type { Inode } from '../source/inode.js';
import type { Caller } from '../vfs/types.js';
import type { Lines } from './address.js';
import { detectFormat, type TextFormat } from './format.js';
import type { LineIndexes } from './line-index.js';
import { SCAN_BLOCK, Scanner } from './scanner.js';

/** Searches start with a small read, since the ending is usually near. */
const FIRST_STEP = 8192;
/** A range of up to this many lines is walked, not looked up a second time. */
const SHORT_RANGE = 1000;

/** Bytes from `start` up to `end`. */
export interface Extent {
  readonly start: number;
  readonly end: number;
}

/** Finds lines in the first `size` bytes of an open file. */
export class TextFile {
  readonly format: TextFormat;
  readonly scanner: Scanner;
  /** Where the text ends. In UTF-16 a stray last byte is not part of it. */
  readonly end: number;

  constructor(
    private readonly inode: Inode,
    private readonly indexes: LineIndexes,
    fd: number,
    readonly size: number,
    caller?: Caller,
  ) {
    this.format = detectFormat(fd, size);
    this.scanner = new Scanner(inode.source.disk, fd, this.format, caller);
    this.end = size - (size % this.format.unit);
  }

  async count(): Promise<number> {
    const [position, endings] = await this.checkpoint(Infinity);
    const rest = await this.scanner.visit(position, Math.min(this.end - position, SCAN_BLOCK), (block) =>
      block.count(),
    );
    return endings + rest + (this.end > this.format.start && !(await this.endsLine(this.end)) ? 1 : 0);
  }

  /** Gives undefined for a single line that is not there. */
  async find({ first, last, single }: Lines): Promise<Extent | undefined> {
    const found = await this.startOf(first);
    if (found === undefined && single) return undefined;
    const start = found ?? (first < 0 ? this.format.start : this.end);
    const span = last - first + 1;
    let end: number | undefined;
    if (last === -1 || start === this.end) end = this.end;
    else if (found !== undefined && last < 0 === first < 0 && span <= SHORT_RANGE)
      end = await this.forward(start, span);
    else end = last > 0 ? await this.startOf(last + 1) : ((await this.startOf(last + 1)) ?? start);
    return { start, end: Math.max(end ?? this.end, start) };
  }

  /** Where part `index` of `parts` begins, counting from 0: at the first line start from an equal share on. */
  async partBoundary(index: number, parts: number): Promise<number> {
    const share = Number((BigInt(this.size) * BigInt(index)) / BigInt(parts));
    if (share === 0 || index === parts) return share;
    const { unit } = this.format;
    return (await this.forward(Math.max(share - (share % unit) - unit, 0), 1)) ?? this.size;
  }

  /** Whether a line ending lies just before `offset`. */
  async endsLine(offset: number): Promise<boolean> {
    const { unit, start, ending } = this.format;
    return offset > start && this.format.unitAt(await this.scanner.read(offset - unit, unit), 0) === ending;
  }

  /** The offset past the nth ending before `offset`. With just one too few, it is the start of the text. */
  async backward(offset: number, nth: number): Promise<number | undefined> {
    const { start } = this.format;
    for (let step = FIRST_STEP; offset > start; step = Math.min(step * 2, SCAN_BLOCK)) {
      const length = Math.min(step, offset - start);
      const found = await this.scanner.visit((offset -= length), length, (block) => {
        const count = block.count();
        return count >= nth ? block.after(count - nth + 1) : void (nth -= count);
      });
      if (found !== undefined) return found;
    }
    return nth === 1 ? start : undefined;
  }

  private async startOf(line: number): Promise<number | undefined> {
    const { start, unit } = this.format;
    if (this.end <= start) return undefined;
    if (line < 0) return this.backward((await this.endsLine(this.end)) ? this.end - unit : this.end, -line);
    if (line === 1) return start;
    const [position, endings] = await this.checkpoint(line - 1);
    const found = await this.forward(position, line - 1 - endings);
    return found === this.end ? undefined : found;
  }

  /** The offset past the nth ending from `offset` on. */
  private async forward(offset: number, nth: number): Promise<number | undefined> {
    for (let step = FIRST_STEP; offset < this.end; offset += step, step = Math.min(step * 2, SCAN_BLOCK)) {
      const found = await this.scanner.visit(offset, Math.min(step, this.end - offset), (block) => {
        const count = block.count();
        return count >= nth ? block.after(nth) : void (nth -= count);
      });
      if (found !== undefined) return found;
    }
    return undefined;
  }

  private async checkpoint(wanted: number): Promise<[number, number]> {
    const index = await this.indexes.of(this.inode, this.scanner);
    return index.checkpoint(this.scanner, this.end, wanted).finally(() => this.indexes.trim());
  }
}
