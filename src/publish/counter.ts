/** `counters/`: each line appended adds to the sum, and anything else written sets it. */
import { formatValue, MetricError, type Family } from '../metrics/model.js';
import { SnapshotHandle } from '../stats/snapshot-handle.js';
import { exitSignal } from '../sys/process.js';
import type { Actor } from '../vfs/activity.js';
import { Refusal } from '../vfs/errors.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import type { Attr, Caller, Handle, IoMode, Later, Transfer } from '../vfs/types.js';
import { DraftHandle, type Drafted } from './draft-handle.js';
import { seriesAt } from './naming.js';
import { Publication } from './publication.js';
import { decodeText, readNumber, utf16Order } from './text.js';

const LONGEST_LINE = 4096;

function sumOfLines(bytes: Buffer): number {
  return decodeText(bytes)
    .split('\n')
    .reduce((sum, text, index) => {
      const step = text.trim() === '' ? 0 : readNumber(text, index + 1);
      if (!(step >= 0 && step < Infinity))
        throw new MetricError(
          index + 1,
          `a counter takes only finite numbers from 0 up, not ${text.trim()}; use values/ for a gauge`,
        );
      return sum + step;
    }, 0);
}

export class CounterFile extends Publication implements Drafted {
  private value = 0;

  protected get size(): number {
    return this.snapshot().length;
  }

  snapshot(): Buffer {
    return Buffer.from(this.blank ? '' : `${formatValue(this.value)}\n`);
  }

  check(content: Buffer): void {
    this.familiesWith(sumOfLines(content));
  }

  accept(content: Buffer, actor: Actor): void {
    this.become(sumOfLines(content), actor);
  }

  /** Adds all the lines, or none. */
  add(lines: Buffer, actor: Actor): void {
    this.refusing(this.location, () => this.become(this.value + sumOfLines(lines), actor));
  }

  protected familiesAt(path: string, actor: Actor): Family[] {
    return this.unlessUnfit(actor, () => seriesAt(path, 'counter', this.value));
  }

  protected openHandle(flags: number, caller: Caller): Later<Handle> {
    if (!writes(flags) && !this.blank) return new SnapshotHandle(this).opened(caller);
    // Where `>>` looks like any other open, every write adds, and the truncation of a `>` comes first.
    if ((this.board.seesAppends && !appends(flags)) || truncates(flags)) return new DraftHandle(this, flags, caller);
    if (this.blank) this.add(Buffer.alloc(0), caller);
    return new AdderHandle(this, caller);
  }

  protected truncate(_size: number, caller: Caller): void {
    this.refusing(this.location, () => this.become(0, caller));
  }

  private familiesWith(value: number, actor?: Actor): readonly Family[] {
    return this.checked((path) => this.unlessUnfit(actor, () => seriesAt(path, 'counter', value)));
  }

  private become(sum: number, actor: Actor): void {
    if (sum === Infinity) throw new MetricError(1, 'the sum is too large for a counter');
    // Fifteen digits is all that a float is sure of, and makes 0.1 + 0.2 come to 0.3.
    const value = Number.isInteger(sum) ? sum : Number(sum.toPrecision(15));
    this.revive();
    const families = this.familiesWith(value, this.blank ? actor : undefined);
    const changed = this.blank || value !== this.value;
    [this.value, this.blank] = [value, false];
    this.updated(families, changed);
  }
}

/** An appender of a counter. A line counts as soon as it is whole, and a last one with no ending at close. */
class AdderHandle implements Handle {
  readonly io: IoMode = 'direct';
  private unfinished = Buffer.alloc(0);
  private readonly opener: Actor;

  constructor(
    readonly node: CounterFile,
    { uid, pid }: Caller,
  ) {
    this.opener = { uid, pid };
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.getattr();
  }

  read(size: number, offset: number): Buffer {
    return this.node.snapshot().subarray(offset, offset + size);
  }

  write(data: Buffer, _offset: number, { caller }: Transfer): number {
    const bytes = Buffer.concat([this.unfinished, data]);
    // UTF-16 is decoded in one piece, at close.
    const end = utf16Order(bytes) ? 0 : bytes.lastIndexOf('\n') + 1;
    this.unfinished = Buffer.alloc(0);
    if (bytes.length - end > LONGEST_LINE)
      throw new Refusal('EFBIG', this.path(), `a line for a counter can have ${LONGEST_LINE} bytes`);
    if (end > 0) this.node.add(bytes.subarray(0, end), caller);
    this.unfinished = bytes.subarray(end);
    return data.length;
  }

  /** "12" from a killed writer may have been the start of "123". */
  flush(caller: Caller): void {
    if (this.unfinished.length > 0 && exitSignal(caller.pid)) this.unfinished = Buffer.alloc(0);
    const { node } = this;
    try {
      sumOfLines(this.unfinished);
    } catch (error) {
      this.unfinished = Buffer.alloc(0);
      throw error instanceof MetricError ? node.board.refuse(node.location, error) : error;
    }
  }

  release(): void {
    try {
      if (this.unfinished.length > 0) this.node.add(this.unfinished, this.opener);
    } catch (error) {
      this.node.board.activity.failed(error, this.opener);
    }
  }

  abandon(): void {
    this.unfinished = Buffer.alloc(0);
  }
}
