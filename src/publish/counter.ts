/** `counters/` and `gauges/`: each line appended adds to the number, and anything else written sets it. */
import { MetricError, quote } from '../metrics/model.js';
import { whole, type Steps } from '../metrics/steps.js';
import { truncates, writes } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import type { Caller, Handle, Later } from '../vfs/types.js';
import { Accumulator } from './accumulator.js';
import { seriesAt } from './naming.js';
import type { Parsed } from './publication.js';
import { eachNumber, formatSum } from './text.js';

export class CounterFile extends Accumulator<number> {
  protected value = 0;

  protected get size(): number {
    return this.blank ? 0 : String(this.value).length + 1;
  }

  snapshot(): Buffer {
    return this.blank ? Buffer.alloc(0) : this.textOf(this.value);
  }

  *read(lines: Buffer): Steps<number> {
    let sum = 0;
    yield* eachNumber(lines, (step, text, line) => {
      if (!this.takes(step)) throw new MetricError(line, this.whyNot(quote(text)));
      sum += step;
    });
    return sum;
  }

  plus(step: number): Buffer {
    return this.textOf(this.value + step);
  }

  protected get type(): 'counter' | 'gauge' {
    return 'counter';
  }

  protected takes(step: number): boolean {
    return step >= 0 && step < Infinity;
  }

  protected whyNot(text: string): string {
    return `a counter takes only finite numbers from 0 up, not ${text}; use values/ or gauges/ for a gauge`;
  }

  protected override *digest(content: Buffer): Steps<Buffer> {
    return this.textOf(yield* this.read(content));
  }

  protected seriesIn(content: Buffer, path: string): Parsed {
    return seriesAt(path, this.type, () => Number(content.toString()));
  }

  protected keep(content: Buffer): boolean {
    const before = this.value;
    this.value = whole(this.read(content));
    return this.value !== before;
  }

  private textOf(sum: number): Buffer {
    if (!Number.isFinite(sum)) throw new MetricError(1, `the sum is too large for a ${this.type}`);
    return Buffer.from(`${formatSum(sum)}\n`);
  }
}

export class GaugeFile extends CounterFile {
  protected override get type(): 'gauge' {
    return 'gauge';
  }

  protected override takes(step: number): boolean {
    return Number.isFinite(step);
  }

  protected override whyNot(text: string): string {
    return `gauges/ takes only finite numbers, not ${text}; use values/ for others`;
  }

  /** A reading of 0 must not be made up for a command that has failed. */
  protected override *digest(content: Buffer): Steps<Buffer> {
    if (content.length < 64 && content.toString().trim() === '')
      throw new MetricError(1, 'it is empty; did the command that wrote it fail?');
    return yield* super.digest(content);
  }

  /** `touch` makes one that is 0. */
  protected override openHandle(flags: number, caller: Caller): Later<Handle> {
    const starts = this.blank && writes(flags) && !truncates(flags);
    return after(starts ? this.add(Buffer.alloc(0), caller) : undefined, () => super.openHandle(flags, caller));
  }

  protected override truncated(): Buffer {
    return Buffer.from('0');
  }
}
