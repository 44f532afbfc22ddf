/** `f@drain`: reading a file to the end, and then removing just what was read. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { FileHandle } from '../../files/file-handle.js';
import { TrackedRange } from '../../files/tracked-range.js';
import { PartialChange, type Patch } from '../../rewrite/partial-change.js';
import { readSmallAsync, sizeOfAsync } from '../../source/async-calls.js';
import { resumable } from '../../sys/guard/section.js';
import { readSmall } from '../../sys/io.js';
import { exitSignal } from '../../sys/process.js';
import { recorded } from '../../vfs/checkpoint.js';
import { fail, FsError, Refusal } from '../../vfs/errors.js';
import { writes } from '../../vfs/flags.js';
import { after, undoing } from '../../vfs/later.js';
import { toRecorded } from '../../vfs/moments.js';
import type { Attr, Caller, Handle, IoMode, Later, Transfer } from '../../vfs/types.js';
import { binaryKindOf, refuseIfCompressed } from '../text/file-kind.js';
import { LF } from '../text/format.js';
import { Lines } from '../text/lines.js';
import { TextFile } from '../text/text-file.js';
import { nameOf, readerFor, SourceBytes } from '../source-file.js';
import { READ_ONLY, ViewNode, type ViewKind } from '../view-node.js';

const END_SIZE = 4096;
/** A file that its writer has just closed can still be open here, and is given this long. */
const [CLOSING_MS, LOOK_MS] = [200, 10];
const drainRanges = new WeakSet<TrackedRange>();
const CHANGED = 'the file was changed during the drain';

/** Its size shows as 0, so that every program reads on until it is told that the end has come. */
export class DrainView extends ViewNode {
  open(flags: number, caller: Caller): Later<Handle> {
    if (writes(flags)) fail('EACCES');
    const opened = PartialChange.open(this.context.rewrites, this.inode, flags, caller, (change, fd) => {
      refuseIfCompressed(readSmall(fd, END_SIZE, 0), nameOf(change.file.inode), this.path());
      return [change, readerFor(change, fd)] as const;
    });
    return after(opened, ([change, reader]) =>
      undoing(
        () => this.begin(change, reader, caller),
        () => (reader.release(), change.end()),
      ),
    );
  }

  /** A line that its appender has not finished stays in the file. */
  private async begin(change: PartialChange, reader: FileHandle, caller: Caller): Promise<Handle> {
    const { file, range } = change;
    const bytes = () => new SourceBytes(file.inode, reader.fd, range.end);
    const hasGrown = async () => (await sizeOfAsync(reader.fd)) > range.end;
    const isUnfinished = async () => {
      const [last] = await readSmallAsync(reader.fd, 1, Math.max(range.end - 1, 0));
      return last !== undefined && last !== LF && ((await bytes().isBeingWritten()) || (await hasGrown()));
    };
    const mayBeClosing = async () => (await isUnfinished()) && !(await hasGrown());
    for (let waited = 0; waited < CLOSING_MS && (await file.inTurn(mayBeClosing)); waited += LOOK_MS)
      await sleep(LOOK_MS);
    return file.inTurn(async () => {
      if (await isUnfinished()) range.end = Math.max(await this.endOfWholeLines(bytes(), caller), range.start);
      return resumable(() => new DrainHandle(this, change, reader));
    });
  }

  /** What is not text has no lines, and goes whole. */
  private async endOfWholeLines(file: SourceBytes, caller: Caller): Promise<number> {
    const { indexes } = this.context;
    const text = await TextFile.open({ file, indexes, path: this.path(), name: nameOf(file.identity), caller });
    const tail = text.format.decode(
      await text.scanner.read(Math.max(text.limit - END_SIZE, 0), Math.min(END_SIZE, text.limit)),
    );
    const unfinished = tail.subarray(tail.lastIndexOf(text.format.ending) + 1);
    if (text.format.unreadable || unfinished.includes(0) || binaryKindOf(tail)) return file.size;
    const end = (await new Lines(text).backward(text.limit, 1)) ?? 0;
    return end > text.format.start ? end : 0;
  }
}

interface Facts {
  readonly size: number;
  readonly ends: Buffer;
  readonly covered: number;
  readonly complete: boolean;
  readonly vetoed: boolean;
  readonly closedAt?: number;
}

export class DrainHandle implements Handle {
  readonly io: IoMode = 'direct';
  private readonly size: number;
  private readonly ends: Buffer;
  /** How much was read with no gap from the start, and whether the end was then seen. */
  @recorded private accessor covered = 0;
  @recorded private accessor complete = false;
  @recorded private accessor vetoed = false;
  @recorded private accessor closedAt: number | undefined;
  /** Gone after the last close. */
  @recorded private accessor reader: FileHandle | undefined;

  constructor(
    readonly node: DrainView,
    private readonly change: PartialChange,
    reader: FileHandle | undefined,
    before?: Facts,
  ) {
    this.reader = reader;
    const { file, range } = change;
    if (before) {
      ({ size: this.size, ends: this.ends } = before);
      Object.assign(this, before);
      drainRanges.add(range);
      change.adopted = true;
      if (this.closedAt !== undefined) change.outlives(this);
      return;
    }
    // A drain that is open has claimed its bytes, so this one starts after them.
    for (const other of file.listeners)
      if (other !== range && other instanceof TrackedRange && drainRanges.has(other) && !other.disturbed)
        range.start = Math.min(Math.max(range.start, other.end), range.end);
    drainRanges.add(range);
    this.size = range.end - range.start;
    this.ends = this.endsAt(reader?.fd ?? fail('EBADF'));
  }

  toRecord() {
    const { change, reader, size, ends, covered, complete, vetoed, closedAt } = this;
    const facts: Facts = { size, ends, covered, complete, vetoed, closedAt };
    return ['drain', change, reader, this.attr(), facts] as const;
  }

  /** For a later server. */
  resumeClose(): void {
    if (this.closedAt !== undefined && !this.change.applied && !this.change.over) this.release();
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.attrWithSize(0);
  }

  /** Reads take turns with commits, which move the bytes. */
  read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    const { file, range } = this.change;
    if (offset >= this.size) {
      this.complete ||= this.covered === this.size;
      return Buffer.alloc(0);
    }
    return file.inTurn(() => {
      if (range.disturbed) throw new Refusal('EBUSY', this.path(), `${CHANGED}, so nothing is removed`);
      const reader = this.reader ?? fail('EBADF');
      return after(reader.read(Math.min(size, this.size - offset), range.start + offset, transfer), (bytes) => {
        if (offset <= this.covered) this.covered = Math.max(this.covered, offset + bytes.length);
        // The turn may end before the bytes are sent, and the next read reuses their buffer.
        return Buffer.from(bytes);
      });
    });
  }

  async flush(caller: Caller): Promise<void> {
    this.change.claim.closedAt = performance.now();
    this.vetoed ||= Boolean(exitSignal(caller.pid));
    if (!this.removes) return;
    await this.change.prepare(-this.size).catch((error: unknown) => {
      this.vetoed = true;
      throw error;
    });
  }

  release(): void {
    if (!this.removes) return this.abandon();
    this.closedAt ??= toRecorded(performance.now());
    const { reader } = this;
    this.reader = undefined;
    this.change.outlives(this);
    this.change.applyUnattended(
      (old) => Promise.resolve(resumable(() => this.plan(old))),
      'what a drain gave stays in the file',
    );
    reader?.release();
  }

  abandon(): void {
    this.reader?.release();
    this.change.end();
  }

  private get removes(): boolean {
    return this.complete && !this.vetoed && this.size > 0;
  }

  private endsAt(fd: number): Buffer {
    const { start } = this.change.range;
    const length = Math.min(END_SIZE, this.size);
    return Buffer.concat([readSmall(fd, length, start), readSmall(fd, length, start + this.size - length)]);
  }

  private plan(old: number): Patch {
    const { range } = this.change;
    this.change.checkNoWriter();
    if (range.disturbed || !this.endsAt(old).equals(this.ends)) throw new FsError('EBUSY', CHANGED);
    return { start: range.start, end: range.end, bytes: Buffer.alloc(0), cause: 'drain' };
  }
}

export const drain: ViewKind = { view: (context, inode) => new DrainView(context, inode, '@drain', READ_ONLY) };
