/** Changing lines and rows through `f@line/` and `f@row/`. */
import { constants } from 'node:fs';
import type { FileHandle } from '../../files/file-handle.js';
import { verdictAtClose } from '../../rewrite/decisions.js';
import { PartialChange, type Patch } from '../../rewrite/partial-change.js';
import { Writers, type WriterFacts } from '../../rewrite/writers.js';
import { fstatAsync } from '../../source/async-calls.js';
import { resumable } from '../../sys/guard/section.js';
import { recorded } from '../../vfs/checkpoint.js';
import { codeOf, fail, messageOf, Refusal, type ErrorCode } from '../../vfs/errors.js';
import { appends, truncates, writes } from '../../vfs/flags.js';
import { GrowingBytes } from '../../vfs/growing-bytes.js';
import { ensuring, undoing } from '../../vfs/later.js';
import { toRecorded } from '../../vfs/moments.js';
import { quotas } from '../../vfs/quotas.js';
import { Bytes } from '../../vfs/record-format.js';
import type { Attr, AttrChange, Caller, Handle, IoMode, Later, Transfer } from '../../vfs/types.js';
import { patchFor, type Target } from './patch.js';
import { ReadingView, type Selection } from '../read/reading-view.js';
import { nameOf, readerFor, SourceBytes, type SourceFile } from '../source-file.js';
import { READ_WRITE, type ViewContext } from '../view-node.js';

export const LARGEST_EDIT = 16 << 20;
const OUTCOME = 'an edit was discarded';

/** What an edit through a view would change, if it can be edited. */
export function targetOf({ noun, address }: Selection): Target | undefined {
  const isCell = address.kind === 'field' && noun === 'row' && address.range.single;
  return isCell || address.kind === 'range' ? address : undefined;
}

/** Lines or rows that can be read, replaced, added to and removed, or a cell that can be read and replaced. */
export class EditableView extends ReadingView {
  constructor(
    private readonly context: ViewContext,
    private readonly file: SourceFile,
    selection: Selection,
    private readonly target: Target,
  ) {
    super(context.indexes, file, selection, READ_WRITE);
  }

  override open(flags: number, caller: Caller): Later<Handle> {
    return writes(flags) ? this.openForEdit(flags, caller) : super.open(flags, caller);
  }

  setattr({ size }: AttrChange, _caller: Caller, handle?: Handle): void {
    if (size === undefined || !(handle instanceof EditHandle)) fail('EPERM');
    handle.resize(size);
  }

  /** The kernel locks the folder during this, so it never waits for a share mode. */
  override async remove(caller: Caller): Promise<void> {
    if (this.target.column)
      throw new Refusal('EPERM', this.path(), 'a cell cannot be removed; to empty it, write nothing to it with >');
    if (caller.noted instanceof PartialChange && caller.noted.applied) return;
    const [change, reader] = await this.begin(constants.O_NONBLOCK, caller);
    caller.note?.(change);
    await ensuring(
      () => change.apply((old) => this.plan(old, change, Buffer.alloc(0), false)),
      () => reader.release(),
    );
    await change.expireName();
  }

  /** Lines are counted in the file as it is now, without what was appended since the edit began. */
  async plan(fd: number, change: PartialChange, written: Buffer, inserting: boolean, caller?: Caller): Promise<Patch> {
    const { inode } = change.file;
    const stat = await fstatAsync(inode, fd);
    const file = new SourceBytes(inode, fd, Math.min(change.range.end, stat.size), stat);
    return patchFor(
      { file, indexes: this.context.indexes, path: this.path(), name: nameOf(inode), caller },
      { noun: this.selection.noun, ...this.target, written, inserting },
    );
  }

  private begin(flags: number, caller: Caller): Later<[PartialChange, FileHandle]> {
    const { rewrites, visibility } = this.context;
    visibility.checkEditor(this.path(), caller);
    const open = () =>
      PartialChange.open(rewrites, this.file.inode, flags, caller, (change, fd) => [change, readerFor(change, fd)]);
    return resumable(open, caller) as Later<[PartialChange, FileHandle]>;
  }

  private async openForEdit(flags: number, caller: Caller): Promise<Handle> {
    const handle = new EditHandle(this, ...(await this.begin(flags, caller)), flags, caller);
    await handle.plan(caller).catch((error: unknown) => {
      handle.abandon();
      throw error;
    });
    return handle;
  }
}

interface Facts {
  readonly reader?: FileHandle;
  readonly pieces: Bytes[];
  readonly size: number;
  readonly dirty: boolean;
  readonly committed: boolean;
  readonly inserting: boolean;
  readonly failure?: { readonly code: ErrorCode; readonly reason: string };
  readonly writers: WriterFacts;
  readonly closedAt?: number;
}

/** Collects the new text, and commits it at the last close. */
export class EditHandle implements Handle {
  readonly io: IoMode = 'direct';
  /** Each is longer than the next, so a record lists few. */
  @recorded private accessor pieces: Bytes[] = [];
  @recorded private accessor closedAt: number | undefined;
  @recorded private accessor size = 0;
  @recorded private accessor dirty: boolean;
  @recorded private accessor committed = false;
  @recorded private accessor failure: unknown;
  private readonly inserting: boolean;
  private readonly writers: Writers;
  /** Gone after the last close. */
  @recorded private accessor reader: FileHandle | undefined;

  constructor(
    readonly node: EditableView,
    private readonly change: PartialChange,
    reader: FileHandle | undefined,
    flags: number,
    opener: Pick<Caller, 'pid'>,
  ) {
    this.reader = reader;
    this.dirty = truncates(flags);
    this.inserting = appends(flags) && !this.dirty;
    this.writers = new Writers(opener.pid, this);
  }

  static revived(node: EditableView, change: PartialChange, { writers, failure, ...facts }: Facts): EditHandle {
    const handle: EditHandle = Object.assign(new EditHandle(node, change, undefined, 0, { pid: 0 }), facts as object);
    handle.writers.resume(writers);
    if (failure) handle.failure = new Refusal(failure.code, node.path(), failure.reason);
    // An fsync that was under way comes again.
    handle.committed = facts.committed && change.over;
    change.adopted = true;
    if (facts.closedAt !== undefined) change.outlives(handle);
    return handle;
  }

  toRecord() {
    const { change, node, reader, pieces, size, dirty, committed, inserting, closedAt, failure: error } = this;
    const failure = error === undefined ? undefined : { code: codeOf(error) ?? 'EIO', reason: messageOf(error) };
    const writers = this.writers.facts();
    const facts: Facts = { reader, pieces, size, dirty, committed, inserting, failure, writers, closedAt };
    return ['edit', change, node.suffix, this.attr(), facts] as const;
  }

  /** For a later server, once it has found out whether a commit that was under way took effect. */
  resumeClose(): void {
    this.committed ||= this.change.applied;
    if (this.closedAt !== undefined && !this.committed && !this.change.over) this.conclude();
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.attrWithSize(this.size);
  }

  buffers(): Buffer[] {
    return this.pieces.map(({ buffer }) => buffer);
  }

  write(data: Buffer, offset: number, { caller }: Transfer): number {
    if (this.committed || (offset !== this.size && !this.inserting))
      this.refuse('ESPIPE', 'the text of an edit is written once, from start to end');
    if (this.size + data.length > LARGEST_EDIT)
      this.refuse('EFBIG', `an edit can have ${LARGEST_EDIT} bytes; for more, rewrite the file`);
    if (!quotas.memory.allows(this.change.claim.uid, data.length))
      this.refuse('ENOMEM', quotas.memory.whyNot(this.change.claim.uid));
    this.writers.wrote(caller.pid);
    const joined = [data];
    for (let length = data.length, last; (last = this.pieces.at(-1)?.buffer) && last.length <= length;) {
      joined.unshift(last);
      length += last.length;
      this.pieces.pop();
    }
    this.pieces.push(new Bytes(Buffer.concat(joined)));
    [this.size, this.dirty] = [this.size + data.length, true];
    return data.length;
  }

  resize(size: number): void {
    if (size > this.size) fail('EINVAL');
    [this.pieces, this.size, this.dirty] = [[new Bytes(this.written().subarray(0, size))], size, true];
  }

  /** Tries the edit on the file as it is, to fail while someone is there to hear of it. */
  plan(caller: Caller): Promise<unknown> {
    const { node, change, reader } = this;
    return Promise.resolve(
      change.file.inTurn(() => node.plan(reader?.fd ?? fail('EBADF'), change, this.written(), this.inserting, caller)),
    );
  }

  async flush(caller: Caller): Promise<void> {
    this.writers.closing(caller.pid);
    if (this.failure !== undefined) throw this.failure as Error;
    if (!this.dirty || this.committed || this.writers.killedBy !== undefined) return;
    try {
      if (this.size > 0) await this.plan(caller);
      await this.change.prepare(this.size * 2);
    } catch (error) {
      throw (this.failure = error) as Error;
    }
  }

  async fsync(): Promise<void> {
    if (this.failure !== undefined) throw this.failure as Error;
    if (!this.dirty || this.committed) return;
    this.committed = true;
    const text = this.written();
    await undoing(
      () => this.change.apply((old) => this.node.plan(old, this.change, text, this.inserting)),
      (error) => this.change.discard('failed', OUTCOME, error, text),
    );
    await this.change.file.source.syncs.flush(this.change.file.inode.dev);
  }

  release(): void {
    const { reader } = this;
    this.reader = undefined;
    if (!this.committed) this.conclude();
    reader?.release();
  }

  abandon(): void {
    if (!this.committed && this.size > 0) this.change.discard('abandoned', OUTCOME, undefined, this.written());
    else if (!this.committed) this.change.end();
    this.reader?.release();
  }

  private conclude(): void {
    const { change } = this;
    const verdict = verdictAtClose({
      abandoned: false,
      failed: this.failure !== undefined,
      killedBy: this.writers.killedBy,
      emptyForWantOfInput: change.range.readRefused && this.size === 0,
    });
    const text = this.written();
    this.closedAt ??= toRecorded(performance.now());
    change.outlives(this);
    if (!this.dirty) change.end();
    else if (verdict.discard) change.discard(verdict.discard, OUTCOME, verdict.cause, text);
    else change.applyUnattended((old) => this.node.plan(old, change, text, this.inserting), OUTCOME, text);
  }

  private written(): Buffer {
    return GrowingBytes.joined(this.pieces);
  }

  private refuse(code: ErrorCode, reason: string): never {
    throw (this.failure = new Refusal(code, this.path(), reason));
  }
}
