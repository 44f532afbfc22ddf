/** Publications to which each appended line adds atomically: counters, gauges, histograms and jobs. */
import { MetricError } from '../metrics/model.js';
import { sliced, whole, type Steps } from '../metrics/steps.js';
import { exitSignal } from '../sys/process.js';
import type { Actor } from '../vfs/activity.js';
import { Refusal } from '../vfs/errors.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import { after, recovering } from '../vfs/later.js';
import type { Attr, Caller, Handle, IoMode, Later, Transfer } from '../vfs/types.js';
import { newCloseNumber } from './close-number.js';
import { DraftHandle } from './draft-handle.js';
import { NOTHING, Publication, type Parsed } from './publication.js';
import { ReaderHandle } from './reader-handle.js';
import type { Cause } from './saver.js';
import { utf16Order } from './text.js';

const LONGEST_LINE = 4096;
const NO_BYTES: Buffer = Buffer.alloc(0);

/** `Step` is what some lines come to. */
export abstract class Accumulator<Step = unknown> extends Publication {
  /** Throws a MetricError to refuse. */
  abstract read(lines: Buffer): Steps<Step>;
  /** The content that it would have after the step. */
  abstract plus(step: Step): Buffer;
  protected abstract seriesIn(content: Buffer, path: string): Parsed;
  appendersChanged?(by: number): void;

  /** Adds all the lines, or none. */
  add(lines: Buffer, actor: Cause): Later<void> {
    return this.refusing(this, () =>
      // Nobody else may add between the reading of the sum and its replacement.
      after(sliced(this.read(lines)), (step) => whole(this.replace(this.plus(step), actor))),
    );
  }

  /** A name that makes no series is worth one note, and not one for each line. */
  protected parse(content: Buffer, path: string): Parsed {
    const parsed = this.seriesIn(content, path);
    return parsed.note && !this.blank && this.location.endsWith(`/${path}`) ? NOTHING : parsed;
  }

  protected openHandle(flags: number, caller: Caller): Later<Handle> {
    if (!writes(flags) && !this.blank) return new ReaderHandle(this, caller).opened(caller);
    // Where `>>` looks like any other open, every write adds, and the truncation of a `>` comes first.
    if ((this.store.seesAppends && !appends(flags)) || truncates(flags)) return new DraftHandle(this, flags, caller);
    return after(this.blank ? this.add(Buffer.alloc(0), caller) : undefined, () => new AdderHandle(this, caller));
  }

  protected truncated(): Buffer {
    return Buffer.alloc(0);
  }
}

/** An appender. A line counts as soon as it is whole, and a last one with no ending at close. */
class AdderHandle implements Handle {
  readonly io: IoMode = 'direct';
  private unfinished = NO_BYTES;
  private readonly opener: Actor;
  private closeNumber = newCloseNumber();

  constructor(
    readonly node: Accumulator,
    { uid, pid }: Caller,
  ) {
    this.opener = { uid, pid };
    node.appendersChanged?.(1);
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
    this.forget();
    if (bytes.length - end > LONGEST_LINE)
      throw new Refusal('EFBIG', this.path(), `a line can have ${LONGEST_LINE} bytes`);
    const adds = end > 0 && !this.node.store.saver?.hasTaken(caller);
    return after(adds ? this.node.add(bytes.subarray(0, end), caller) : undefined, () => {
      this.unfinished = bytes.subarray(end);
      return data.length;
    });
  }

  /** "12" from a killed writer may have been the start of "123". */
  flush(caller: Caller): void {
    if (this.unfinished.length === 0) return;
    if (exitSignal(caller.pid)) return this.forget();
    const { node } = this;
    try {
      node.plus(whole(node.read(this.unfinished)));
    } catch (error) {
      this.forget();
      throw error instanceof MetricError ? node.store.refuse(node, error) : error;
    }
  }

  release(): void {
    if (this.unfinished.length === 0) return this.abandon();
    const { store } = this.node;
    const added = recovering(
      () => this.node.add(this.unfinished, { unique: this.closeNumber, ...this.opener }),
      (error) => store.activity.failed(error, this.opener),
    );
    void after(added, () => this.abandon());
  }

  abandon(): void {
    this.forget();
    this.node.appendersChanged?.(-1);
  }

  progress(): unknown {
    return [this.unfinished, this.closeNumber];
  }

  resume(progress: unknown): void {
    [this.unfinished, this.closeNumber] = progress as [Buffer, number];
    if (this.node.store.saver?.hasTaken({ ...this.opener, unique: this.closeNumber, replayed: true })) this.forget();
  }

  private forget(): void {
    this.unfinished = NO_BYTES;
  }
}
