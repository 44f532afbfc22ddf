/** A reader of a publication. For `tail -f`, which only asks whether a file has grown, each new content is appended. */
import { SnapshotHandle } from '../stats/snapshot-handle.js';
import { RunningProgram } from '../sys/linux/running-program.js';
import { withSize } from '../vfs/attr.js';
import { after, within } from '../vfs/later.js';
import type { Identity } from '../sys/disk.js';
import type { Attr, Caller, Later, Transfer } from '../vfs/types.js';
import type { Publication } from './publication.js';

/** A `tail` that is this many bytes behind misses contents, but never the latest. */
const MOST_UNREAD = 64 << 10;
/** Most readers have closed by then, and are never asked who they are. */
const LINGERS_MS = 100;
const PATIENCE_MS = 1000;
const FOLLOWS = /^(?:--f|[-+][^-]*[fF])/;
const NEWLINE = Buffer.from('\n');

function isFollowingTail(reader: Identity): Later<boolean> {
  const program = RunningProgram.of(reader);
  if (!program?.names.some((name) => ['tail', 'busybox', 'toybox'].includes(name))) return false;
  const follows = program.arguments().then((words) => words.some((word) => FOLLOWS.test(word)));
  return within(
    PATIENCE_MS,
    follows.then((found) => found && program.names.includes('tail')),
    () => false,
  );
}

export class ReaderHandle extends SnapshotHandle {
  private readonly opener: Identity;
  private readonly openedAt = performance.now();
  private examined?: Later<boolean>;
  /** For `tail -f`: the offset of `content`, how far it has read, and the length of the content that came last. */
  private tail?: { base: number; read: number; last: number };

  constructor(
    override readonly node: Publication,
    { uid, gid, pid }: Caller,
  ) {
    super(node);
    this.opener = { uid, gid, pid };
  }

  /** `ls -l` is answered by this handle too, and must see the file's own size. */
  override attr(caller?: Caller): Attr {
    const { tail, node } = this;
    if (!tail && performance.now() - this.openedAt > LINGERS_MS) void this.examine();
    if (!tail) return super.attr();
    return caller && caller.pid !== this.opener.pid
      ? node.getattr()
      : withSize(node.getattr(), tail.base + this.content.length);
  }

  override seekingEnd(caller: Caller): Later<void> {
    return after(this.examine(), (isTail) => (isTail ? undefined : super.seekingEnd(caller)));
  }

  override read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    const { tail } = this;
    if (!tail) return super.read(size, offset, transfer);
    // It has started again, as it does when a later server has less for it than an earlier one had.
    if (offset < tail.base) tail.base = offset;
    const bytes = this.content.subarray(offset - tail.base, offset - tail.base + size);
    tail.read = Math.max(tail.read, offset + bytes.length);
    this.append();
    return bytes;
  }

  override release(): void {
    super.release();
    this.node.changes.unwatch(this.opener);
    [this.tail, this.examined] = [undefined, false];
  }

  override progress(): unknown[] {
    const { tail } = this;
    return tail ? [...super.progress(), tail.base, tail.read, tail.last] : super.progress();
  }

  override resume(progress: unknown): void {
    super.resume(progress);
    const [base, read = 0, last = 0] = (progress as number[]).slice(3);
    if (base === undefined) return;
    [this.tail, this.examined] = [{ base, read, last }, true];
    this.append();
  }

  private examine(): Later<boolean> {
    return (this.examined ??= after(isFollowingTail(this.opener), (isTail) => {
      if (!isTail || this.examined === false) return false;
      this.tail = { base: 0, read: this.content.length, last: this.content.length };
      this.append();
      return true;
    }));
  }

  private append(): void {
    const { tail, content, node } = this;
    if (!tail) return;
    node.changes.watch(this.opener, () => this.append());
    const [now, end] = [node.snapshot(), tail.base + content.length];
    if (now.length === 0 || now.equals(content.subarray(-tail.last)) || end - tail.read > MOST_UNREAD) return;
    const kept = content.length > MOST_UNREAD ? content.subarray(Math.max(tail.read - tail.base, 0)) : content;
    this.content = Buffer.concat([
      kept,
      ...(content.length > 0 && content.at(-1) !== NEWLINE[0] ? [NEWLINE] : []),
      now,
    ]);
    [tail.base, tail.last] = [end - kept.length, now.length];
  }
}
