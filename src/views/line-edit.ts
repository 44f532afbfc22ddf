/** Changing lines through `f@line/`. */
import { isUtf8 } from 'node:buffer';
import { constants } from 'node:fs';
import { verdictAtClose } from '../rewrite/decisions.js';
import { PartialChange, type Patch } from '../rewrite/partial-change.js';
import { Writers } from '../rewrite/writers.js';
import type { Inode } from '../source/inode.js';
import { closeSoon, sizeOf } from '../sys/io.js';
import { fail, FsError, Refusal } from '../vfs/errors.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import { splitPath, toText } from '../vfs/names.js';
import type { Attr, AttrChange, Caller, Handle, IoMode, Transfer } from '../vfs/types.js';
import { parseLineAddress, type Lines } from './address.js';
import { lineContent } from './content.js';
import { CR, formatByMark } from './format.js';
import { ReadingView } from './reading-view.js';
import { TextFile, type Extent } from './text-file.js';
import { READ_WRITE, type ViewContext, type ViewKind } from './view-node.js';

export const LARGEST_EDIT = 16 << 20;
const OUTCOME = 'an edit was discarded';

/** The ending of the line that stops at `end`, or failing that of the one before. */
async function endingNear(text: TextFile, end: number): Promise<string> {
  const { format } = text;
  if (format.ending === CR) return '\r';
  const lineEnd = (await text.backward(end, 1)) ?? 0;
  const at = lineEnd - 2 * format.unit;
  return at >= format.start && format.unitAt(await text.scanner.read(at, format.unit), 0) === CR ? '\r\n' : '\n';
}

/** Puts `written` in the place of `extent`, or after it, in the file's own encoding and line ending. */
async function patchFor(
  text: TextFile,
  extent: Extent,
  written: Buffer,
  inserting: boolean,
  path: string,
): Promise<Patch> {
  const own = formatByMark(written);
  const plain = own.decode(written.subarray(own.start));
  if (text.format.unit === 2 && !isUtf8(plain))
    throw new Refusal('EILSEQ', path, 'the file is UTF-16, so new text must be UTF-8 or UTF-16');
  const [ending, terminated] = [await endingNear(text, extent.end), await text.endsLine(extent.end)];
  let lines = plain.toString('latin1').replace(/\r?\n/g, ending);
  if (lines !== '' && terminated && !lines.endsWith(ending)) lines += ending;
  if (lines !== '' && inserting && !terminated) lines = ending + lines;
  return {
    start: inserting ? extent.end : extent.start,
    end: extent.end,
    bytes: text.format.encode(Buffer.from(lines, 'latin1')),
  };
}

/** A line or a range of them, which can be read, replaced, added to and removed. */
class LinesView extends ReadingView {
  constructor(
    context: ViewContext,
    inode: Inode,
    suffix: string,
    private readonly lines: Lines,
  ) {
    super(context, inode, suffix, (text, path) => lineContent(text, { kind: 'lines', lines }, path, ''), READ_WRITE);
  }

  override async open(flags: number, caller: Caller): Promise<Handle> {
    if (!writes(flags)) return super.open(flags, caller);
    const change = await PartialChange.open(this.context.rewrites, this.inode, flags, caller, (opened) => opened);
    const handle = new EditHandle(this, change, flags, caller);
    await handle.plan(caller).catch((error: unknown) => {
      change.end();
      throw error;
    });
    return handle;
  }

  setattr({ size }: AttrChange, _caller: Caller, handle?: Handle): void {
    if (size === undefined || !(handle instanceof EditHandle)) fail('EPERM');
    handle.resize(size);
  }

  /** The kernel locks the folder during this, so it never waits for a share mode. */
  override async remove(caller: Caller): Promise<void> {
    const change = await PartialChange.open(
      this.context.rewrites,
      this.inode,
      constants.O_NONBLOCK,
      caller,
      (opened) => opened,
    );
    await change.apply((old) => this.plan(old, change, Buffer.alloc(0), false));
    await change.expireName();
  }

  /** Lines are counted in the file as it is now, without what was appended since the edit began. */
  async plan(fd: number, change: PartialChange, written: Buffer, inserting: boolean, caller?: Caller): Promise<Patch> {
    const text = new TextFile(this.inode, this.context.indexes, fd, Math.min(change.range.end, sizeOf(fd)), caller);
    const extent = await text.find(this.lines);
    if (!extent || extent.start === extent.end) throw new FsError('ENOENT', 'the file has no such line');
    return patchFor(text, extent, written, inserting, this.path());
  }
}

/** Collects the new text, and commits it at the last close. */
class EditHandle implements Handle {
  readonly io: IoMode = 'direct';
  private pieces: Buffer[] = [];
  private size = 0;
  private dirty: boolean;
  private committed = false;
  private failure?: unknown;
  private readonly inserting: boolean;
  private readonly writers: Writers;

  constructor(
    readonly node: LinesView,
    private readonly change: PartialChange,
    flags: number,
    opener: Caller,
  ) {
    this.dirty = truncates(flags);
    this.inserting = appends(flags) && !this.dirty;
    this.writers = new Writers(opener.pid);
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.attrWithSize(this.size);
  }

  write(data: Buffer, offset: number, { caller }: Transfer): number {
    if (this.committed || (offset !== this.size && !this.inserting))
      this.refuse('ESPIPE', 'the text of an edit is written once, from start to end');
    if (this.size + data.length > LARGEST_EDIT)
      this.refuse('EFBIG', `an edit can have ${LARGEST_EDIT} bytes; for more, rewrite the file`);
    this.writers.wrote(caller.pid);
    this.pieces.push(Buffer.from(data));
    [this.size, this.dirty] = [this.size + data.length, true];
    return data.length;
  }

  resize(size: number): void {
    if (size > this.size) fail('EINVAL');
    [this.pieces, this.size, this.dirty] = [[this.written().subarray(0, size)], size, true];
  }

  /** Tries the edit on the file as it is, to fail while someone is there to hear of it. */
  plan(caller: Caller): Promise<unknown> {
    const { file } = this.change;
    return Promise.resolve(
      file.inTurn(() => {
        const fd = file.open(constants.O_RDONLY);
        return this.node.plan(fd, this.change, this.written(), this.inserting, caller).finally(() => closeSoon(fd));
      }),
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
    await this.change.apply((old) => this.node.plan(old, this.change, this.written(), this.inserting));
    await this.change.file.source.syncs.flush();
  }

  release(): void {
    const { change } = this;
    if (this.committed) return;
    const verdict = verdictAtClose({
      abandoned: false,
      failed: this.failure !== undefined,
      killedBy: this.writers.killedBy,
      emptyForWantOfInput: change.range.readRefused && this.size === 0,
    });
    if (!this.dirty) change.end();
    else if (verdict.discard) change.discard(verdict.discard, OUTCOME, verdict.cause);
    else change.applyUnattended((old) => this.node.plan(old, change, this.written(), this.inserting), OUTCOME);
  }

  abandon(): void {
    if (!this.committed) this.change.end();
  }

  private written(): Buffer {
    return Buffer.concat(this.pieces);
  }

  private refuse(code: 'ESPIPE' | 'EFBIG', reason: string): never {
    throw (this.failure = new Refusal(code, this.path(), reason));
  }
}

export const line: ViewKind = {
  child(context, inode, name) {
    const [address, suffix] = [parseLineAddress(toText(name)), `@line/${name}`];
    if (address.kind === 'lines') return new LinesView(context, inode, suffix, address.lines).entry();
    return new ReadingView(context, inode, suffix, (text, path) =>
      lineContent(text, address, path, splitPath(inode.path())[1]),
    ).entry();
  },
};
