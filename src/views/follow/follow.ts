/** `f@follow`: each new line once, whatever happens to the file and its name. */
import { constants } from 'node:fs';
import { admit, withFileOrSuccessor } from '../../files/admit.js';
import { FileHandle } from '../../files/file-handle.js';
import { pathOf, type Inode } from '../../source/inode.js';
import type { Identity, Stat } from '../../sys/disk.js';
import { isHeld } from '../../sys/guard/index.js';
import { resumable } from '../../sys/guard/section.js';
import { readSmall } from '../../sys/io.js';
import type { Activity } from '../../vfs/activity.js';
import { callerFor } from '../../vfs/callers.js';
import { recorded } from '../../vfs/checkpoint.js';
import { codeOf, fail, FsError, type ErrorCode } from '../../vfs/errors.js';
import { isFile, mayBlock, writes } from '../../vfs/flags.js';
import { interruptible, Turns } from '../../vfs/later.js';
import { joinPath } from '../../vfs/names.js';
import { quotas, type Census } from '../../vfs/quotas.js';
import { Bytes } from '../../vfs/record-format.js';
import type { RecordOf } from '../../vfs/revival.js';
import type { Attr, Caller, Handle, IoMode, Later, Readiness, Transfer } from '../../vfs/types.js';
import { compressionOf, refuseIfCompressed } from '../text/file-kind.js';
import { candidates, changesMatching, globTarget, MovingTarget, Offsets, type Target } from './follow-target.js';
import { FIRST_LOOK } from '../text/format.js';
import { Lines } from '../text/lines.js';
import { SourceBytes } from '../source-file.js';
import { TextFile } from '../text/text-file.js';
import { Track } from './track.js';
import { READ_ONLY, ViewNode, type ViewContext, type ViewKind } from '../view-node.js';
import { pathToFollow, routeOf } from './route.js';

const { O_RDONLY, O_NONBLOCK, S_IFREG } = constants;
/** A writer on the source may go on in a deleted file for a moment, until it is told to reopen. */
const DELETED_GRACE_MS = 1000;
/** So many rotated files are still watched for late lines. */
const ROTATED_KEPT = 3;
/** A follower that is this many files behind starts to miss the oldest. */
const MOST_TRACKS = 256;
/** Where the kernel cannot report changes, or a file could not be opened, it is looked at this often. */
const POLL_MS = 250;

export const follow: ViewKind = {
  view: (context, inode, { parent: folder, name }) => new FollowView(context, { folder, name }, inode),
  ofSymlink(context, link, caller) {
    const { source } = link.parent;
    const { parent, name = '', stat } = routeOf(source, context.mountpoint, pathOf(link), caller).end ?? {};
    if (!parent || !stat || !isFile(stat.mode)) return undefined;
    return new FollowView(context, { folder: link.parent, name: link.name }, source.adopt(parent, name, stat));
  },
  withoutFile: (context, { parent: folder, name }) =>
    /[*?[{]/.test(name) ? new FollowView(context, globTarget(folder, name)) : undefined,
};

class FollowView extends ViewNode {
  constructor(
    context: ViewContext,
    readonly target: Target,
    file?: Inode,
  ) {
    const mode = file ? READ_ONLY : () => S_IFREG | 0o444;
    super(context, file ?? target.folder, file ? '@follow' : `/${target.name}@follow`, mode);
  }

  override path(): string {
    return `${joinPath(this.target.folder.path(), this.target.name)}@follow`;
  }

  async open(flags: number, caller: Caller): Promise<Handle> {
    if (writes(flags)) fail('EACCES');
    quotas.followers.take(caller, 1, () => this.path());
    const follower = new Follower(this, caller, await pathToFollow(this.target, this.context.mountpoint, caller));
    await follower.start(flags, caller).catch((error: unknown) => {
      follower.release();
      throw error;
    });
    return follower;
  }
}

/** Followers have a share of their own, and each holds a descriptor for every file that it is behind in. */
export function countFollowers(activity: Activity): void {
  const each =
    (count: (follower: Follower) => number): Census =>
    (add) => {
      for (const [handle, { uid }] of activity.handles) if (handle instanceof Follower) add(uid, count(handle));
    };
  quotas.followers.countWith(each(() => 1));
  quotas.descriptors.countWith(each((follower) => follower.filesBehind));
}

const headOf = ({ fd }: SourceBytes) => readSmall(fd, FIRST_LOOK, 0);
const isCompressed = (file: SourceBytes, name: string) => compressionOf(headOf(file), name) !== undefined;

export class Follower implements Handle {
  readonly io: IoMode = 'stream';
  /** Oldest first. */
  @recorded private accessor tracks: readonly Track[] = [];
  /** How far files that are not tracked have been dealt with. */
  private readonly offsets: Offsets;
  /** Lines that have been taken from the files, and how much of them the reader has. */
  @recorded private accessor lines = new Bytes(Buffer.alloc(0));
  @recorded private accessor given = 0;
  private readonly turns = new Turns();
  private readonly sleepers = new Set<() => void>();
  private pollWake?: () => void;
  private events = 0;
  private closed = false;
  private readonly target: MovingTarget;
  private poller?: NodeJS.Timeout;
  private retry?: NodeJS.Timeout;
  private readonly graces = new Map<Track, NodeJS.Timeout>();
  /** The opener's rights serve for every later file too. */
  private readonly opener: Caller;
  private readonly lookIfMatching?: (name: string) => void;

  constructor(
    readonly node: FollowView,
    opener: Identity,
    private readonly followed: string,
    known?: Map<string, number>,
  ) {
    this.offsets = new Offsets(node.target, known);
    this.opener = callerFor(opener);
    const { glob, folder } = node.target;
    const route = () => routeOf(folder.source, node.context.mountpoint, followed, this.opener);
    this.target = new MovingTarget(
      node.target,
      route,
      () => this.look(),
      (name) => this.folderChanged(name),
    );
    this.lookIfMatching = glob && changesMatching(glob, (name) => this.look(name));
  }

  static revived(context: ViewContext, record: RecordOf<Follower>, descriptor: (fd: number) => number): Follower {
    const [, { folder, name, inode, opener }, offsets, tracks, lines, given, path] = record;
    const view =
      inode === folder
        ? new FollowView(context, globTarget(folder, name))
        : new FollowView(context, { folder, name }, inode);
    const followed = (path as string | undefined) ?? joinPath(folder.path(), name);
    const follower = new Follower(view, opener, followed, new Map((offsets as unknown as RecordOf<Offsets>)[1]));
    const revive = (track: unknown) => Track.revived(track as RecordOf<Track>, () => follower.wake(), descriptor);
    [follower.tracks, follower.lines, follower.given] = [tracks.map(revive), lines, given];
    return follower;
  }

  toRecord() {
    const [{ node, offsets, tracks, lines, given }, { uid, gid, pid }] = [this, this.opener];
    const { folder, name } = node.target;
    const view = { folder, name, inode: node.inode, attr: this.attr(), opener: { uid, gid, pid } };
    return ['follower', view, offsets, tracks, lines, given, this.followed] as const;
  }

  /** For a later server: files may have come while nobody watched. */
  carryOn(): void {
    this.look();
  }

  /** Starts at the end of the present file, or at the start of its unfinished last line. */
  async start(flags: number, caller: Caller): Promise<void> {
    const { glob } = this.node.target;
    await this.turns.run(async () => {
      const found = await this.candidates();
      for (const [, stat] of found) if (glob) this.offsets.set(stat, stat.size);
      if (!glob && found.length === 0) fail('ENOENT');
      for (const [name, stat] of found.reverse()) {
        const adopted = await this.adopt(name, stat, flags & O_NONBLOCK, caller, async (file) => {
          const path = this.path();
          if (!glob) refuseIfCompressed(headOf(file), name, path);
          if (isCompressed(file, name)) return undefined;
          const text = await TextFile.open({ file, indexes: this.node.context.indexes, path, name, caller });
          return (await new Lines(text).backward(text.limit, 1)) ?? 0;
        });
        if (adopted) return;
      }
    });
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.attrWithSize(0);
  }

  async read(size: number, _offset: number, { caller, flags }: Transfer): Promise<Buffer> {
    // An earlier server may have counted these as given.
    const [earlier, from, to] = (caller.noted ?? []) as [Bytes?, number?, number?];
    if (earlier) return earlier.buffer.subarray(from, to);
    for (;;) {
      const { events } = this;
      await this.fill();
      if (this.ready.length > 0 || this.closed) break;
      if (!mayBlock(flags)) fail('EAGAIN');
      if (events === this.events) await this.nextEvent(caller);
    }
    const bytes = this.ready.subarray(0, size);
    caller.note?.([this.lines, this.given, this.given + bytes.length]);
    this.given += bytes.length;
    return bytes;
  }

  poll(wake?: () => void): Readiness {
    this.pollWake = wake ?? this.pollWake;
    this.wakePoller();
    return { readable: this.ready.length > 0 || this.closed, changed: false };
  }

  release(): void {
    this.closed = true;
    this.wake();
    void this.turns.run(() => {
      this.target.close();
      clearInterval(this.poller);
      this.tracks.forEach((track) => this.drop(track));
    });
  }

  get filesBehind(): number {
    return Math.max(this.tracks.length - 1, 0);
  }

  private get ready(): Buffer {
    return this.lines.buffer.subarray(this.given);
  }

  /** With `only`, just that name in the same folder has changed. */
  private async candidates(only?: string): Promise<[string, Stat][]> {
    const { target } = this;
    const hadLeft = target.leavesSource;
    if (only === undefined) await resumable(() => target.update());
    if (!target.isWatched) this.keepLooking();
    if (target.leavesSource && !hadLeft) this.missesLines('EXDEV', 'a symlink now leads out of the mount');
    return candidates(target.current, this.opener, only);
  }

  private missesLines(code: ErrorCode, why: string): void {
    this.node.context.files.activity.gaveUp(
      this.path(),
      this.opener,
      'a follower misses lines',
      new FsError(code, why),
    );
  }

  private async nextEvent(caller: Caller): Promise<void> {
    let wake!: () => void;
    const woken = new Promise<void>((resolve) => this.sleepers.add((wake = resolve)));
    try {
      await interruptible(woken, caller);
    } finally {
      this.sleepers.delete(wake);
    }
  }

  private wake(): void {
    this.events++;
    for (const wake of this.sleepers) wake();
    if (this.closed) return;
    this.wakePoller();
    if (!isHeld(this.path())) void Promise.resolve(resumable(() => this.noteDeletions())).catch(() => undefined);
  }

  private wakePoller(): void {
    if (!this.pollWake) return;
    this.background(async () => {
      await this.fill();
      if (this.ready.length === 0) return;
      this.pollWake?.();
      this.pollWake = undefined;
    });
  }

  /** Only the reader's demand moves lines into memory, so a slow reader costs none. */
  private async fill(): Promise<void> {
    await this.turns.run(async () => {
      // Newer files are looked at first: a writer that has moved on has finished with the older.
      const busy = await resumable(() => this.tracks.map((track) => track.hasUnread));
      const from = Math.max(
        this.tracks.findLastIndex((track) => track.midLine),
        0,
      );
      for (const [index, track] of [...this.tracks.entries()].slice(from)) {
        if (this.ready.length > 0 || this.closed) return;
        if (busy[index] || index === this.tracks.length - 1 || track.midLine)
          await track.next(track.expired || busy.includes(true, index + 1), (lines) => {
            [this.lines, this.given] = [new Bytes(lines), 0];
          });
      }
      await resumable(() => this.dropFinished());
    });
  }

  private dropFinished(): void {
    for (const track of this.tracks) if (track.expired && !track.hasUnread && !track.midLine) this.drop(track);
  }

  private drop(track: Track): void {
    if (!this.closed && !track.isDeleted) this.offsets.set(track.handle.file.inode, track.offset);
    this.offsets.trim();
    clearTimeout(this.graces.get(track));
    this.graces.delete(track);
    this.tracks = this.tracks.filter((other) => other !== track);
    track.close();
  }

  private noteDeletions(): void {
    for (const track of this.tracks) {
      if (track.expired || this.graces.has(track) || !track.isDeleted) continue;
      const expire = () => {
        this.graces.delete(track);
        if (isHeld(this.path())) return;
        track.expired = track.isDeleted && !track.hasWriters;
        this.background(async () => this.turns.run(() => this.dropFinished()));
        this.wake();
      };
      this.graces.set(track, setTimeout(expire, DELETED_GRACE_MS).unref());
    }
  }

  private folderChanged(name: string): void {
    this.lookIfMatching?.(name);
    // Without a watch on each file, any change in the folder may be to one that was renamed.
    if (this.tracks.some((track) => !track.isWatched)) this.wake();
  }

  private keepLooking(): void {
    this.poller ??= setInterval(() => isHeld(this.path()) || this.look(), POLL_MS).unref();
  }

  /** Takes up a file that has come under the name, or that is now the newest match. */
  private look(only?: string): void {
    this.background(async () => {
      await this.turns.run(async () => {
        for (const [name, stat] of this.closed ? [] : await this.candidates(only)) {
          if (
            this.tracks.some(({ handle }) => handle.file.inode.is(stat)) ||
            (this.node.target.glob && this.offsets.of(stat) === stat.size)
          )
            continue;
          await this.adopt(name, stat, O_NONBLOCK, this.opener, (file) => {
            const known = this.offsets.of(file.identity) ?? 0;
            return isCompressed(file, name) ? undefined : known <= file.size ? known : 0;
          });
        }
      });
      this.wake();
    });
  }

  /** Tracks a file, or what has taken its name since, unless `startAt` gives no offset for it. */
  private async adopt(
    name: string,
    stat: Stat,
    flags: number,
    caller: Caller,
    startAt: (file: SourceBytes) => Later<number | undefined>,
  ): Promise<boolean> {
    const { folder } = this.target.current;
    const { files } = this.node.context;
    if (this.tracks.length > 0) quotas.descriptors.take(this.opener, 1, () => this.path());
    const track = await withFileOrSuccessor(
      files,
      folder.source.adopt(folder, name, stat),
      O_RDONLY,
      caller,
      (inode, opened) =>
        admit(files, inode, O_RDONLY | flags, caller, { opened }, async (admitted, { size }) => {
          const offset = await startAt(new SourceBytes(inode, admitted.fd, size));
          const handle = new FileHandle(admitted, undefined, true);
          return offset === undefined ? handle.release() : new Track(handle, offset, () => this.wake());
        }),
    );
    if (track && this.tracks.some(({ handle }) => handle.file === track.handle.file)) track.close();
    else if (track) this.add(track);
    return track !== undefined;
  }

  private add(track: Track): void {
    this.tracks = [...this.tracks, track];
    for (const old of this.tracks.slice(0, -ROTATED_KEPT - 1)) old.expired = true;
    this.dropFinished();
    for (const old of this.tracks.slice(0, -MOST_TRACKS)) {
      this.missesLines('ENOBUFS', `it is ${MOST_TRACKS} files behind`);
      this.drop(old);
    }
  }

  /** A file that cannot be opened yet, as before logrotate has set its owner, is tried again. */
  private background(work: () => Promise<void>): void {
    work().catch((error: unknown) => {
      if (!codeOf(error)) this.node.context.files.activity.failed(error, this.opener);
      clearTimeout(this.retry);
      if (!this.closed) this.retry = setTimeout(() => this.look(), POLL_MS).unref();
    });
  }
}
