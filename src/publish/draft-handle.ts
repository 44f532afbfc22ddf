import { MetricError } from '../metrics/model.js';
import { Writers } from '../rewrite/writers.js';
import { processOf } from '../sys/process.js';
import type { Actor } from '../vfs/activity.js';
import { withSize } from '../vfs/attr.js';
import { FsError, Refusal } from '../vfs/errors.js';
import { appends, reads, truncates } from '../vfs/flags.js';
import type { Attr, Caller, Handle, IoMode, Transfer } from '../vfs/types.js';
import type { Publication } from './publication.js';

export interface Drafted extends Publication {
  snapshot(): Buffer;
  /** Throws a MetricError if `content` would be refused. */
  check(content: Buffer): void;
  accept(content: Buffer, actor: Actor): void;
}

/** Past this size the text is checked only at its opener's close, not at each child's. */
const CHECK_EVERY_CLOSE = 64 << 10;
const NEWLINE = 0x0a;

/** A writer's private copy of a publication. It replaces the publication at the last close, or at fsync. */
export class DraftHandle implements Handle {
  readonly io: IoMode;
  private buffer = Buffer.alloc(0);
  private length = 0;
  private dirty: boolean;
  private failure?: Error;
  /** The content that was last checked, and what the check found. */
  private checked?: { readonly content: Buffer; readonly error?: MetricError; reported?: boolean };
  private readonly appending: boolean;
  private readonly opener: Actor;
  private readonly writers: Writers;

  constructor(
    readonly node: Drafted,
    flags: number,
    { uid, pid }: Caller,
  ) {
    this.io = reads(flags) ? 'private' : 'direct';
    this.appending = appends(flags) && !truncates(flags);
    this.opener = { uid, pid };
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
    return this.content().subarray(offset, offset + size);
  }

  write(data: Buffer, offset: number, { caller, flags }: Transfer): number {
    this.writers.wrote(caller.pid);
    this.put(data, appends(flags) || this.appending ? this.length : offset);
    return data.length;
  }

  resize(size: number): void {
    const own = Math.max(size - this.before().length, 0);
    this.put(Buffer.alloc(0), own);
    this.length = own;
  }

  /** A child's close may come in the middle of a line, so it hears only of faults in whole ones. */
  flush(caller: Caller): void {
    this.writers.closing(caller.pid);
    if (this.failure) throw this.failure;
    if (!this.dirty || this.length === 0 || this.writers.killedBy !== undefined) return;
    const unsure = this.length > CHECK_EVERY_CLOSE || this.buffer[this.length - 1] !== NEWLINE;
    if (unsure && processOf(caller.pid) !== processOf(this.opener.pid)) return;
    const checked = this.check();
    if (!checked.error) return;
    checked.reported = true;
    throw this.node.board.refusal(this.node.location, checked.error);
  }

  fsync(): void {
    if (this.failure) throw this.failure;
    const refusal = this.commit(false);
    if (refusal) throw refusal;
  }

  release(): void {
    const { node } = this;
    const signal = this.writers.killedBy;
    try {
      if (signal !== undefined) throw new FsError('EINTR', `the writer was killed by signal ${signal}`);
      if (!this.failure) this.commit(!this.checked?.reported);
    } catch (error) {
      if (this.dirty) node.board.activity.gaveUp(node.path(), this.opener, 'the new text was discarded', error);
    }
    this.abandon();
  }

  abandon(): void {
    this.node.board.bytes -= this.buffer.length;
    this.node.writerLeft();
  }

  /** An appender's text goes after whatever the publication holds when it finishes. */
  private before(): Buffer {
    return this.appending ? this.node.snapshot() : Buffer.alloc(0);
  }

  private content(): Buffer {
    return (
      (this.appending ? undefined : this.checked?.content) ??
      Buffer.concat([this.before(), this.buffer.subarray(0, this.length)])
    );
  }

  private check(): NonNullable<typeof this.checked> {
    const content = this.content();
    try {
      this.node.check(content);
      return (this.checked = { content });
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      return (this.checked = { content, error });
    }
  }

  private commit(report: boolean): Refusal | undefined {
    if (!this.dirty) return undefined;
    const { node } = this;
    try {
      node.accept(this.content(), this.opener);
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      return node.board.refuse(node.location, error, report ? this.opener : undefined);
    }
    this.dirty = false;
    if (this.appending) this.length = 0;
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
    if (offset > this.length) this.buffer.fill(0, this.length, offset);
    data.copy(this.buffer, offset);
    [this.length, this.dirty, this.checked] = [Math.max(this.length, end), true, undefined];
  }

  private makeRoom(size: number): void {
    const { board, location } = this.node;
    const { maxFileSize, maxTotalSize } = board.limits;
    if (this.before().length + size > maxFileSize)
      throw new Refusal('EFBIG', this.path(), `a publication can have ${maxFileSize} bytes; raise --max-file-size`);
    if (size <= this.buffer.length) return;
    const capacity = Math.max(size, Math.min(this.buffer.length * 2, maxFileSize, maxTotalSize - board.bytes));
    board.countBytes(location, capacity - this.buffer.length);
    this.buffer = Buffer.concat([this.buffer], capacity);
  }
}
