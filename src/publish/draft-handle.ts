import { MetricError } from '../metrics/model.js';
import { sliced, type Steps } from '../metrics/steps.js';
import { Writers, type WriterFacts } from '../rewrite/writers.js';
import { processOf } from '../sys/process.js';
import { withSize } from '../vfs/attr.js';
import { FsError, Refusal } from '../vfs/errors.js';
import { appends, reads, truncates } from '../vfs/flags.js';
import { GrowingBytes } from '../vfs/growing-bytes.js';
import { after, ensuring, recovering, Turns } from '../vfs/later.js';
import type { Bytes } from '../vfs/record-format.js';
import type { Attr, Caller, Handle, IoMode, Later, Transfer } from '../vfs/types.js';
import { newCloseNumber } from './close-number.js';
import type { Checked, Publication } from './publication.js';
import type { Cause } from './saver.js';

/** Past this size the text is checked only at its opener's close, not at each child's. */
const CHECK_EVERY_CLOSE = 64 << 10;
const NEWLINE = 0x0a;
const NO_BYTES: Buffer = Buffer.alloc(0);

interface Progress {
  readonly content: readonly Bytes[];
  readonly dirty: boolean;
  readonly failure?: string;
  readonly edits: number;
  readonly closeNumber: number;
  readonly writers: WriterFacts;
}

/** A writer's private copy of a publication. It replaces the publication at the last close, or at fsync. */
export class DraftHandle implements Handle {
  readonly io: IoMode;
  private buffer = NO_BYTES;
  private length = 0;
  private dirty: boolean;
  private failure?: Error;
  /** What the last close found, unless there was a write since. `base` is the version that an appender added to. */
  private checked?: { readonly outcome: Checked | MetricError; readonly base: number };
  private edits = 0;
  private ended = false;
  /** Checking a large text takes many slices, and the next close or sync waits for it. */
  private readonly turns = new Turns();
  private readonly appending: boolean;
  private readonly opener: Cause;
  private closeNumber = newCloseNumber();
  private readonly recorded = new GrowingBytes();
  private readonly writers: Writers;

  constructor(
    readonly node: Publication,
    flags: number,
    { uid, gid, pid }: Caller,
  ) {
    this.io = reads(flags) ? 'private' : 'direct';
    this.appending = appends(flags) && !truncates(flags);
    this.opener = { uid, gid, pid, finishes: this };
    this.writers = new Writers(pid);
    if (!truncates(flags) && !this.appending) this.put(node.snapshot(), 0);
    this.dirty = truncates(flags) || node.blank;
    node.writers++;
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    const attr = this.node.getattr();
    return this.io === 'private' ? withSize(attr, this.before().length + this.length) : attr;
  }

  read(size: number, offset: number): Buffer {
    return (this.appending ? this.content() : this.buffer.subarray(0, this.length)).subarray(offset, offset + size);
  }

  write(data: Buffer, offset: number, { caller, flags }: Transfer): number {
    this.writers.wrote(caller.pid);
    this.put(data, appends(flags) || this.appending ? this.length : offset);
    return data.length;
  }

  resize(size: number): void {
    const own = Math.max(size - this.before().length, 0);
    this.put(NO_BYTES, own);
    this.length = own;
  }

  /** A child's close may come in the middle of a line, so it hears only of faults in whole ones. */
  flush(caller: Caller): Later<void> {
    this.writers.closing(caller.pid);
    if (this.failure) throw this.failure;
    if (this.writers.killedBy !== undefined) return this.forget();
    if (!this.dirty || this.length === 0) return;
    const { store } = this.node;
    const byOpener = () => caller.pid === this.opener.pid || processOf(caller.pid) === processOf(this.opener.pid);
    const unsure = this.length > CHECK_EVERY_CLOSE || this.buffer[this.length - 1] !== NEWLINE;
    if (unsure && !byOpener()) return;
    return after(
      this.turns.run(() => sliced(this.check())),
      (outcome) => {
        if (outcome instanceof MetricError) throw store.refusal(this.node.location, outcome);
      },
    );
  }

  fsync(): Later<void> {
    if (this.failure) throw this.failure;
    return after(
      this.turns.run(() => sliced(this.commit())),
      (error) => {
        if (error) throw this.node.store.refuse(this.node, error);
      },
    );
  }

  release(): void {
    const { node } = this;
    const { arriving, activity } = node.store;
    const outcome = this.dirty ? this.checked?.outcome : undefined;
    const finish = () =>
      recovering(
        () => this.finish(),
        (error) => void (this.dirty && activity.gaveUp(node.path(), this.opener, 'the new text was discarded', error)),
      );
    // An earlier writer's text must not land on top of this one.
    const work = after(arriving.get(node), () =>
      ensuring(
        () => this.turns.run(finish),
        () => this.abandon(),
      ),
    );
    if (!(work instanceof Promise)) return;
    if (outcome && !(outcome instanceof MetricError)) node.store.saver?.closed(this, outcome.content, this.cause);
    arriving.set(node, work);
    void work.then(() => arriving.get(node) === work && arriving.delete(node));
  }

  abandon(): void {
    this.ended = true;
    this.forget();
    this.node.store.budgets.of(this.opener.uid).addBytes(-this.buffer.length);
    this.node.writerLeft();
  }

  progress(): unknown {
    const { dirty, failure, edits, closeNumber, writers } = this;
    const content = this.recorded.of(this.buffer.subarray(0, this.length));
    return {
      content,
      dirty,
      failure: failure?.message,
      edits,
      closeNumber,
      writers: writers.facts(),
    } satisfies Progress;
  }

  resume(progress: unknown): void {
    const { content, dirty, failure, edits, closeNumber, writers } = progress as Progress;
    this.length = 0;
    this.put(GrowingBytes.joined(content), 0);
    [this.edits, this.closeNumber] = [edits, closeNumber];
    this.dirty = dirty && !this.node.store.saver?.hasTaken({ ...this.cause, replayed: true });
    if (this.appending && !this.dirty) this.length = 0;
    if (failure !== undefined) this.failure = new Refusal('EIO', this.path(), failure);
    this.writers.resume(writers);
  }

  /** Its number tells whether the text, as it is now, was taken in before a restart. */
  private get cause(): Cause {
    // V8 makes a new hidden class, in the old generation, each time that a field is added to a spread.
    return { unique: this.closeNumber - this.edits, ...this.opener };
  }

  /** An appender's text goes after whatever the publication holds when it finishes. */
  private before(): Buffer {
    return this.appending ? this.node.snapshot() : NO_BYTES;
  }

  private content(): Buffer {
    return Buffer.concat([this.before(), this.buffer.subarray(0, this.length)]);
  }

  private forget(): void {
    const outcome = this.checked?.outcome;
    this.checked = undefined;
    if (outcome && !(outcome instanceof MetricError)) this.node.discard(outcome);
    this.node.store.saver?.forget(this);
  }

  private finish(): Later<void> {
    const { node, checked } = this;
    const signal = this.writers.killedBy;
    if (signal !== undefined) throw new FsError('EINTR', `the writer was killed by signal ${signal}`);
    if (this.failure) return;
    if (checked?.outcome instanceof MetricError) return void node.store.refuse(node, checked.outcome);
    return after(sliced(this.commit()), (error) => void (error && node.store.refuse(node, error, this.opener)));
  }

  /** Gives nothing if a write, or the end of the mount, came in between. */
  private *check(): Steps<Checked | MetricError | undefined> {
    const { node, checked, edits } = this;
    const base = node.changes.version;
    if (checked && !(checked.outcome instanceof MetricError) && (!this.appending || checked.base === base))
      return checked.outcome;
    this.forget();
    let outcome: Checked | MetricError;
    try {
      outcome = yield* node.offer(this.content(), this.opener);
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      outcome = error;
    }
    this.checked = { outcome, base };
    if (edits === this.edits && !this.ended) return outcome;
    this.forget();
    return undefined;
  }

  private *commit(): Steps<MetricError | undefined> {
    while (this.dirty && !this.ended) {
      const outcome = yield* this.check();
      if (outcome instanceof MetricError) return outcome;
      const current = !this.appending || this.checked?.base === this.node.changes.version;
      if (outcome && current && this.node.accept(outcome, this.cause)) this.dirty = false;
      this.forget();
    }
    if (this.appending && !this.dirty) this.length = 0;
    return undefined;
  }

  private put(data: Buffer, offset: number): void {
    if (this.failure) throw this.failure;
    const end = offset + data.length;
    try {
      this.makeRoom(end);
    } catch (error) {
      throw (this.failure = error as Error);
    }
    this.recorded.changesFrom(Math.min(offset, this.length));
    if (offset > this.length) this.buffer.fill(0, this.length, offset);
    data.copy(this.buffer, offset);
    [this.length, this.dirty] = [Math.max(this.length, end), true];
    this.edits++;
    this.forget();
  }

  private makeRoom(size: number): void {
    const { store, location } = this.node;
    const { maxFileSize, maxTotalSize } = store.limits;
    if (this.before().length + size > maxFileSize)
      throw new Refusal('EFBIG', this.path(), `a publication can have ${maxFileSize} bytes; raise --max-file-size`);
    if (size <= this.buffer.length) return;
    const capacity = Math.max(size, Math.min(this.buffer.length * 2, maxFileSize, maxTotalSize - store.bytes));
    store.budgets.of(this.opener.uid).countBytes(location, capacity - this.buffer.length);
    this.buffer = Buffer.concat([this.buffer], capacity);
  }
}
