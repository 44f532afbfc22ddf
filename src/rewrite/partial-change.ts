/** What line edits and drains share: replacing a part of a file as an append-safe rewrite. */
import fs from 'node:fs';
import type { Author } from '../change/change.js';
import { admit, withFileOrSuccessor } from '../files/admit.js';
import type { LiveFile } from '../files/live-file.js';
import { bitsLostTo } from '../files/set-id.js';
import { TrackedRange } from '../files/tracked-range.js';
import type { Claim } from '../sharing/share-table.js';
import { statAsync } from '../source/async-calls.js';
import type { Inode } from '../source/inode.js';
import { openScratchFor, type Scratch } from '../source/scratch.js';
import { resumable } from '../sys/guard/section.js';
import { writeAll } from '../sys/io.js';
import { describeProcess, identify } from '../sys/process.js';
import type { Space } from '../sys/space.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { fail, Refusal } from '../vfs/errors.js';
import type { Recorded } from '../vfs/record-format.js';
import type { RecordOf } from '../vfs/revival.js';
import type { Caller, Later } from '../vfs/types.js';
import { commit, queueCommit } from './commit.js';
import { reserve } from './copy-back.js';
import { copyExactly } from './redo.js';
import type { DiscardReason, Rewrites } from './rewrites.js';

const { O_RDWR, O_NONBLOCK, O_TRUNC } = fs.constants;

export interface Patch {
  readonly start: number;
  readonly end: number;
  /** What is too large for memory writes itself, into an empty file. */
  readonly bytes: Buffer | { readonly length: number; writeTo(fd: number, offset: number): Promise<void> };
  readonly cause?: 'drain' | 'rewrite';
}

/** Bytes cannot be moved under someone who writes at offsets. */
export function checkNoWriter(rewrites: Rewrites, file: LiveFile, stagesToo: boolean): void {
  const writer =
    file.writerInPlace()?.claim ?? rewrites.of(file).find((stage) => stage.isOpen && (stagesToo || stage.published));
  if (writer)
    throw new Refusal(
      'EBUSY',
      file.inode.path(),
      `${describeProcess(writer.pid)} has it open for writing without O_APPEND`,
    );
}

/**
 * Opens a file for a change that reads it and writes it, if the caller, the driver and its other users allow. `fd` is only
 * lent. A change of the `whole` file needs nothing of the driver, since it is refused beside any writer that may append.
 */
export function admitChange<T>(
  { files }: Rewrites,
  inode: Inode,
  flags: number,
  caller: Caller,
  finish: (file: LiveFile, claim: Claim, size: number, fd: number) => T,
  whole = false,
): Later<T> {
  const { rules } = files;
  // A drain is opened for reading, which the kernel lets through.
  if (rules.readOnly) fail('EROFS');
  if (!rules.driver.rewrites && !whole)
    throw new Refusal(
      'ENOTSUP',
      inode.path(),
      'this driver cannot tell appends from other writes, so it changes no file through a view',
    );
  return withFileOrSuccessor(files, inode, O_RDWR, caller, (current, opened) =>
    admit(files, current, O_RDWR | (flags & O_NONBLOCK), caller, { opened }, ({ file, claim, fd }, { size }) => {
      void files.changes.apply({ kind: 'open', inode: current, author: caller, flags: O_RDWR | O_TRUNC });
      const result = finish(file, claim, size, fd);
      fs.closeSync(fd);
      return result;
    }),
  );
}

export class PartialChange {
  /** The bytes that the change is about: at first, the whole file as it was at the open. */
  readonly range: TrackedRange;
  /** Whether the file has the change. */
  @recorded accessor applied = false;
  @recorded accessor over = false;
  /** In a later server: whether its handle is back too. */
  adopted = false;
  private scratch?: Scratch;
  private closed?: Recorded;

  private constructor(
    private readonly rewrites: Rewrites,
    readonly file: LiveFile,
    readonly claim: Claim,
    size: number,
    private readonly clearsMode: number,
    private readonly author: Author = { uid: claim.uid, ...identify(claim.pid) },
  ) {
    this.range = new TrackedRange(0, size);
    file.listeners.add(this.range);
    file.hold();
    file.expireAttr();
  }

  static open<T>(
    rewrites: Rewrites,
    inode: Inode,
    flags: number,
    caller: Caller,
    finish: (change: PartialChange, fd: number) => T,
    whole = false,
  ): Later<T> {
    const begin = (file: LiveFile, claim: Claim, size: number, fd: number) => {
      checkNoWriter(rewrites, file, true);
      const change = new PartialChange(rewrites, file, claim, size, bitsLostTo(caller, fs.fstatSync(fd)));
      try {
        return finish(change, fd);
      } catch (error) {
        change.end();
        throw error;
      }
    };
    return admitChange(rewrites, inode, flags, caller, begin, whole);
  }

  /** Its scratch file is not used again. Only a commit that may have taken effect needs the descriptor. */
  static revived(rewrites: Rewrites, file: LiveFile, record: RecordOf<PartialChange>): PartialChange {
    const [, , claim, range, clearsMode, author, applied, over] = record;
    const change = Object.assign(new PartialChange(rewrites, file, claim, 0, clearsMode, author), { applied });
    Object.assign(change.range, range.toRecord()[1]);
    if (over) change.end();
    return change;
  }

  toRecord() {
    const { file, claim, range, clearsMode, author, applied, over } = this;
    return ['partial change', file.inode, claim, range, clearsMode, author, applied, over] as const;
  }

  /** Its handle has been closed, and a later server must still find that, until the change is over. */
  outlives(handle: Recorded): void {
    if (!this.over) checkpoint.keep((this.closed = handle));
  }

  committed(): void {
    this.applied = true;
  }

  checkNoWriter(): void {
    checkNoWriter(this.rewrites, this.file, false);
  }

  /** Does during close() what the commit could fail at, given that the file will grow by `growth`. */
  async prepare(growth: number): Promise<void> {
    const { source, inode } = this.file;
    this.checkNoWriter();
    const space = source.spaceOf(this.claim);
    const { fd } = await this.scratchFor(space);
    await reserve(space, fd, (await statAsync(inode)).size + growth);
    await this.expireName();
  }

  /** Commits what `plan` makes of the file as it then is. The commit takes its place in line before this returns. */
  apply(plan: (old: number) => Promise<Patch | undefined>): Promise<void> {
    const { file } = this;
    const { source, inode } = file;
    const node = source.newVersion(inode);
    file.shares.release(this.claim);
    const done = queueCommit(file, node, async (old) => {
      if (old === undefined) return this.discard('unlinked');
      const patch = await plan(old);
      if (!patch) return;
      const { start, end, bytes } = patch;
      const space = source.spaceOf(this.claim);
      const scratch = await this.scratchFor(space);
      await copyExactly(source.disk, old, 0, scratch.fd, 0, start);
      await ('writeTo' in bytes ? bytes.writeTo(scratch.fd, start) : writeAll(scratch.fd, bytes, start));
      const splice = { start, end, length: bytes.length, whole: patch.cause === 'rewrite' };
      await commit(this.rewrites, file, old, {
        scratch,
        space,
        size: start + bytes.length,
        splice,
        node,
        unannounced: true,
        // Where opens share a handle, later ones would be left with the old content.
        inPlace: !file.files.rules.driver.rewrites,
        owner: this,
        author: this.author,
        cause: patch.cause ?? 'edit',
        clearsMode: this.clearsMode,
        appendsFrom: this.range.end,
      });
    });
    void file.inTurn(() => this.end());
    return done;
  }

  /** For a change whose caller has gone, and so cannot be failed. */
  applyUnattended(plan: (old: number) => Promise<Patch | undefined>, outcome: string, text?: Buffer): void {
    const { file } = this;
    file.hold();
    void this.apply(plan)
      .catch((error: unknown) => this.discard('failed', outcome, error, text))
      .finally(() => file.letGo());
  }

  /** `text` is what was written for an edit. */
  discard(reason: DiscardReason, outcome = '', cause?: unknown, text?: Buffer): void {
    this.rewrites.discard(this.file, this.author, reason, outcome, cause, text);
    this.end();
  }

  /** While a reader holds the old version, a `stat` through a remembered name would describe that. */
  expireName(): Later<void> {
    const { files, inode, handles } = this.file;
    const held = inode.links.length > 0 && [...handles].some(({ role }) => role === 'reader');
    return held ? files.notifier.nameChanged(inode.path()) : undefined;
  }

  end(): void {
    if (this.over) return;
    this.over = true;
    if (this.closed) checkpoint.drop(this.closed);
    if (this.scratch) checkpoint.close(this.scratch.fd);
    this.file.shares.release(this.claim);
    this.file.listeners.delete(this.range);
    this.file.letGo();
  }

  private scratchFor(space: Space): Later<Scratch> {
    return resumable(() => (this.scratch ??= openScratchFor(this.file.inode, space)));
  }
}
