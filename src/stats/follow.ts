/** `FILE@follow` in the stats tree: the file's content, and then each new content. For a stream, its new lines. */
import { constants } from 'node:fs';
import type { Activity } from '../vfs/activity.js';
import { newAttr } from '../vfs/attr.js';
import { callerFor } from '../vfs/callers.js';
import { codeOf, fail } from '../vfs/errors.js';
import { mayBlock, writes } from '../vfs/flags.js';
import { after, ensuring, interruptible, recovering, undoing } from '../vfs/later.js';
import { permits } from '../vfs/permissions.js';
import { quotas } from '../vfs/quotas.js';
import { Bytes } from '../vfs/record-format.js';
import { CACHE_NOTHING } from '../vfs/types.js';
import type { Attr, Caller, Entry, Handle, IoMode, Later, Node, Readiness, Transfer } from '../vfs/types.js';
import type { ChangeCounter } from './change-counter.js';
import type { MemoryNode } from './folder.js';
import type { MemoryFile } from './snapshot-handle.js';

export const FOLLOW = '@follow';
/** A generated file need not say when it changes, so it is made again this often while a reader waits. */
const POLL_MS = 1000;
/** A reader that is this many bytes behind misses contents, but never the latest. */
const MOST_QUEUED = 64 << 10;
const NO_BYTES: Buffer = Buffer.alloc(0);
const NEWLINE = Buffer.from('\n');

/** A name in a folder, which other files may take. */
export interface Target {
  readonly folder: Node & { readonly changes?: ChangeCounter };
  /** Fails with ESTALE once the folder has gone. */
  find(): MemoryNode | undefined;
}

let activity: Activity | undefined;

/** Followers count towards their user's share, and report the failures that they outlast. */
export function watchFollowers(given: Activity): void {
  activity = given;
  quotas.followers.countWith((add) =>
    given.handles.forEach(({ uid }, handle) => handle instanceof ChangeFollower && add(uid, 1)),
  );
}

const isFollowable = (node?: MemoryNode): node is MemoryFile =>
  node !== undefined && ('snapshot' in node || 'log' in node);

export function followEntry(name: string, targetOf: (name: string) => Target): Entry | undefined {
  const target = name.endsWith(FOLLOW) ? targetOf(name.slice(0, -FOLLOW.length)) : undefined;
  const file = target?.find();
  if (!target || !isFollowable(file)) return undefined;
  const node = new FollowFile(name, target, file);
  return { node, attr: node.getattr() };
}

class FollowFile implements Node {
  readonly caching = CACHE_NOTHING;
  readonly path: string;
  private readonly attr: Attr;

  constructor(
    private readonly name: string,
    readonly target: Target,
    file: MemoryFile,
  ) {
    this.path = file.path() + FOLLOW;
    this.attr = newAttr(file.getattr().mode, file.getattr());
  }

  getattr(): Attr {
    return this.attr;
  }

  open(flags: number, caller: Caller): Later<Handle> {
    // A label's value may end in `@follow`, and whoever writes to such a name means to publish it.
    if (writes(flags))
      return this.target.folder.create?.(this.name, flags, { mode: 0o644, umask: 0 }, caller) ?? fail('EACCES');
    quotas.followers.take(caller, 1, () => this.path);
    const follower = new ChangeFollower(this, callerFor(caller));
    return undoing(
      () => after(interruptible(follower.look(), caller), () => follower),
      () => follower.release(),
    );
  }
}

class ChangeFollower implements Handle {
  readonly io: IoMode = 'stream';
  private file?: MemoryFile;
  /** The content that is being given, how much of it the reader has, and those that wait. */
  private current = new Bytes(NO_BYTES);
  private given = 0;
  private queue: Buffer[] = [];
  private queued = 0;
  /** In a stream. */
  private position?: number;
  private looking = false;
  private isBehind = false;
  private failure?: unknown;
  private complaint?: string;
  private ended = false;
  private timer?: NodeJS.Timeout;
  private readonly sleepers = new Set<() => void>();
  private pollWake?: () => void;

  constructor(
    readonly node: FollowFile,
    private readonly opener: Caller,
  ) {}

  path(): string {
    return this.node.path;
  }

  attr(): Attr {
    return this.node.getattr();
  }

  buffers(): Buffer[] {
    return [this.current.buffer, ...this.queue];
  }

  /** Takes in what the name holds now. */
  look(): Later<void> {
    const { target } = this.node;
    const file = target.find();
    const again = () => this.lookAgain();
    target.folder.changes?.watch(this, () => this.folderChanged());
    if (file !== this.file) {
      this.file?.changes.unwatch(this);
      if (this.position !== undefined) this.position = 0;
    }
    this.file = isFollowable(file) ? file : undefined;
    if (!this.file) return;
    if (!permits(this.file.getattr(), constants.R_OK, this.opener)) fail('EACCES');
    this.file.changes.watch(this, again);
    if (this.file.log) this.position ??= this.file.log.end;
    [this.looking, this.isBehind] = [true, false];
    const content = ensuring(
      () => (this.file?.log ? undefined : this.file?.snapshot?.(this.opener)),
      () => (this.looking = false),
    );
    return after(content, (bytes) => {
      if (bytes) this.add(bytes);
      if (this.isBehind) setImmediate(again);
    });
  }

  read(size: number, _offset: number, transfer: Transfer): Later<Buffer> {
    const bytes = this.next().subarray(0, size);
    this.given += bytes.length;
    if (bytes.length > 0) return bytes;
    if (this.failure) throw this.failure as Error;
    if (this.ended) return bytes;
    this.expectChange();
    if (!mayBlock(transfer.flags)) fail('EAGAIN');
    let wake!: () => void;
    const woken = new Promise<void>((resolve) => this.sleepers.add((wake = resolve)));
    const waited = ensuring(
      () => interruptible(woken, transfer.caller),
      () => this.sleepers.delete(wake),
    );
    return after(waited, () => this.read(size, 0, transfer));
  }

  poll(wake?: () => void): Readiness {
    this.pollWake = wake ?? this.pollWake;
    this.expectChange();
    return { readable: this.next().length > 0 || this.ended, changed: false };
  }

  release(): void {
    this.ended = true;
    clearTimeout(this.timer);
    this.file?.changes.unwatch(this);
    this.node.target.folder.changes?.unwatch(this);
    this.wake();
  }

  progress(): unknown {
    return [this.current, this.given, this.file?.log?.lasts ? this.position : undefined];
  }

  /** What the file holds now is news only if it is not what the reader had last. */
  resume(progress: unknown): void {
    const [current, given, position] = progress as [Bytes, number, number?];
    const now = this.queue.at(-1);
    [this.current, this.given, this.queue, this.queued] = [current, given, [], 0];
    if (this.file?.log) this.position = Math.min(position ?? 0, this.file.log.end);
    if (now) this.add(now);
  }

  /** What the reader is to get next. */
  private next(): Buffer {
    if (this.given === this.current.buffer.length) {
      const bytes = this.file?.log ? this.takeLines() : this.queue.shift();
      if (bytes) [this.current, this.given] = [new Bytes(bytes), 0];
      this.queued = this.queue.length > 0 ? this.queued - (bytes?.length ?? 0) : 0;
    }
    return this.current.buffer.subarray(this.given);
  }

  private takeLines(): Buffer | undefined {
    const log = this.file?.log;
    const from = Math.max(this.position ?? 0, log?.start ?? 0);
    const unread = log?.slice(from, MOST_QUEUED) ?? NO_BYTES;
    const end = unread.lastIndexOf(NEWLINE) + 1 || (unread.length === MOST_QUEUED ? MOST_QUEUED : 0);
    this.position = from + end;
    return end > 0 ? Buffer.from(unread.subarray(0, end)) : undefined;
  }

  private add(content: Buffer): void {
    const lines = content.at(-1) === NEWLINE[0] ? content : Buffer.concat([content, NEWLINE]);
    if (content.length === 0 || lines.equals(this.queue.at(-1) ?? this.current.buffer)) return;
    if (this.queued >= MOST_QUEUED) this.queued -= this.queue.pop()?.length ?? 0;
    this.queue.push(lines);
    this.queued += lines.length;
  }

  private folderChanged(): void {
    const { target } = this.node;
    const isSame = recovering(
      () => target.find() === this.file,
      () => false,
    );
    if (isSame) target.folder.changes?.watch(this, () => this.folderChanged());
    else this.lookAgain();
  }

  private lookAgain(): void {
    if (this.ended) return;
    if (this.looking) return void (this.isBehind = true);
    const looked = recovering(
      () => after(this.look(), () => void (this.complaint = undefined)),
      (error) => this.failed(error),
    );
    void after(looked, () => this.wake());
  }

  private failed(error: unknown): void {
    if (codeOf(error) === 'EACCES') this.failure = error;
    if (this.failure || codeOf(error) === 'ESTALE') return this.release();
    if (String(error) !== this.complaint) activity?.failed(error, this.opener);
    this.complaint = String(error);
  }

  private expectChange(): void {
    if (this.ended || this.file?.announcesAll) return;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.lookAgain();
    }, POLL_MS).unref();
  }

  private wake(): void {
    const { pollWake } = this;
    this.pollWake = undefined;
    pollWake?.();
    for (const wake of this.sleepers) wake();
  }
}
