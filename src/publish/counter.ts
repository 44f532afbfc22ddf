/** `counters/`: each line appended adds to the sum, and anything else written sets it. */
import { MetricError, quote } from '../metrics/model.js';
import { sliced, whole, type Steps } from '../metrics/steps.js';
import { eachLine } from '../metrics/text-parser.js';
import { SnapshotHandle } from '../stats/snapshot-handle.js';
import { exitSignal } from '../sys/process.js';
import type { Actor } from '../vfs/activity.js';
import { Refusal } from '../vfs/errors.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import { after, recovering } from '../vfs/later.js';
import type { Attr, Caller, Handle, IoMode, Later, Transfer } from '../vfs/types.js';
import { newCloseNumber } from './close-number.js';
import { DraftHandle } from './draft-handle.js';
import { seriesAt } from './naming.js';
import { NOTHING, Publication, type Parsed } from './publication.js';
import type { Cause } from './saver.js';
import { decode, readNumber, utf16Order } from './text.js';

const LONGEST_LINE = 4096;
const NO_BYTES: Buffer = Buffer.alloc(0);

function* sumOfLines(bytes: Buffer): Steps<number> {
  let sum = 0;
  yield* eachLine(decode(bytes), (text, line) => {
    const step = readNumber(text, line);
    if (!(step >= 0 && step < Infinity))
      throw new MetricError(
        line,
        `a counter takes only finite numbers from 0 up, not ${quote(text)}; use values/ for a gauge`,
      );
    sum += step;
  });
  return sum;
}

/** Fifteen digits is all that a float is sure of, and makes 0.1 + 0.2 come to 0.3. */
function textOf(sum: number): Buffer {
  if (sum === Infinity) throw new MetricError(1, 'the sum is too large for a counter');
  return Buffer.from(`${Number.isInteger(sum) ? sum : Number(sum.toPrecision(15))}\n`);
}

export class CounterFile extends Publication {
  private value = 0;

  protected get size(): number {
    return this.blank ? 0 : String(this.value).length + 1;
  }

  snapshot(): Buffer {
    return this.blank ? Buffer.alloc(0) : textOf(this.value);
  }

  /** Adds all the lines, or none. */
  add(lines: Buffer, actor: Cause): Later<void> {
    return this.refusing(this, () =>
      // Nobody else may add between the reading of the sum and its replacement.
      after(sliced(sumOfLines(lines)), (sum) => whole(this.replace(textOf(this.value + sum), actor))),
    );
  }

  protected override *digest(content: Buffer): Steps<Buffer> {
    return textOf(yield* sumOfLines(content));
  }

  /** A name that makes no series is worth one note, and not one for each line. */
  protected parse(content: Buffer, path: string): Parsed {
    const parsed = seriesAt(path, 'counter', () => Number(content.toString()));
    return parsed.note && !this.blank && this.location.endsWith(`/${path}`) ? NOTHING : parsed;
  }

  protected keep(content: Buffer): boolean {
    const before = this.value;
    this.value = whole(sumOfLines(content));
    return this.value !== before;
  }

  protected openHandle(flags: number, caller: Caller): Later<Handle> {
    if (!writes(flags) && !this.blank) return new SnapshotHandle(this).opened(caller);
    // Where `>>` looks like any other open, every write adds, and the truncation of a `>` comes first.
    if ((this.store.seesAppends && !appends(flags)) || truncates(flags)) return new DraftHandle(this, flags, caller);
    return after(this.blank ? this.add(Buffer.alloc(0), caller) : undefined, () => new AdderHandle(this, caller));
  }

  protected truncated(): Buffer {
    return Buffer.alloc(0);
  }
}

/** An appender of a counter. A line counts as soon as it is whole, and a last one with no ending at close. */
class AdderHandle implements Handle {
  readonly io: IoMode = 'direct';
  private unfinished = NO_BYTES;
  private readonly opener: Actor;
  private closeNumber = newCloseNumber();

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

  write(data: Buffer, _offset: number, { caller }: Transfer): Later<number> {
    const bytes = Buffer.concat([this.unfinished, data]);
    // UTF-16 is decoded in one piece, at close.
    const end = utf16Order(bytes) ? 0 : bytes.lastIndexOf('\n') + 1;
    this.abandon();
    if (bytes.length - end > LONGEST_LINE)
      throw new Refusal('EFBIG', this.path(), `a line for a counter can have ${LONGEST_LINE} bytes`);
    const adds = end > 0 && !this.node.store.saver?.hasTaken(caller);
    return after(adds ? this.node.add(bytes.subarray(0, end), caller) : undefined, () => {
      this.unfinished = bytes.subarray(end);
      return data.length;
    });
  }

  /** "12" from a killed writer may have been the start of "123". */
  flush(caller: Caller): void {
    if (this.unfinished.length === 0) return;
    if (exitSignal(caller.pid)) return this.abandon();
    const { node } = this;
    try {
      textOf(whole(sumOfLines(this.unfinished)));
    } catch (error) {
      this.abandon();
      throw error instanceof MetricError ? node.store.refuse(node, error) : error;
    }
  }

  release(): void {
    if (this.unfinished.length === 0) return;
    const { store } = this.node;
    const added = recovering(
      () => this.node.add(this.unfinished, { unique: this.closeNumber, ...this.opener }),
      (error) => store.activity.failed(error, this.opener),
    );
    void after(added, () => this.abandon());
  }

  abandon(): void {
    this.unfinished = NO_BYTES;
  }

  progress(): unknown {
    return [this.unfinished, this.closeNumber];
  }

  resume(progress: unknown): void {
    [this.unfinished, this.closeNumber] = progress as [Buffer, number];
    if (this.node.store.saver?.hasTaken({ ...this.opener, unique: this.closeNumber, replayed: true })) this.abandon();
  }
}
