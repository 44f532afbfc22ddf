/** One rewrite, from its open to its last close. Its states are in stage-state.ts. */
import fs from 'node:fs';
import type { Author } from '../change/change.js';
import { Bookmark } from '../files/bookmark.js';
import type { Descriptor, FileListener } from '../files/listener.js';
import type { LiveFile } from '../files/live-file.js';
import { bitsLostTo } from '../files/set-id.js';
import type { Claim } from '../sharing/share-table.js';
import { openAsync, sizeOfAsync } from '../source/async-calls.js';
import { closing, closingOnFailure } from '../source/closing.js';
import type { Inode } from '../source/inode.js';
import { openScratchFor, type Scratch } from '../source/scratch.js';
import type { Identity, NewTime, Stat } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { fdatasync, fsync, repoint, sizeOf } from '../sys/io.js';
import type { Space } from '../sys/space.js';
import { identityOf } from '../vfs/callers.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { codeOf, FsError, messageOf, Refusal } from '../vfs/errors.js';
import { ensuring } from '../vfs/later.js';
import { toRecorded } from '../vfs/moments.js';
import { spell } from '../vfs/names.js';
import type { Recorded } from '../vfs/record-format.js';
import type { RecordOf } from '../vfs/revival.js';
import type { AttrChange, Caller, Later, Node } from '../vfs/types.js';
import type { CommitOwner } from './commit-effect.js';
import { commit, queueCommit } from './commit.js';
import { reserve } from './copy-back.js';
import { leavesAlone, mustRestage, verdictAtClose, type CloseFacts } from './decisions.js';
import { fedBy, thawReaders } from './readers.js';
import { copyExactly } from './redo.js';
import type { DiscardReason, Rewrites } from './rewrites.js';
import { recordOfState, stateOfRecord, type RevivedStage, type StageFacts } from './stage-record.js';
import { next, type StageEvent, type StageState } from './stage-state.js';
import { Writers } from './writers.js';

const { O_RDONLY, O_WRONLY } = fs.constants;
const SLOW_MS = 30_000;
/** More than this is synced during close(), so that the commit is short and the writer hears of errors. */
const SYNC_AT_CLOSE = 1 << 20;

export interface NewContent {
  readonly fd: number;
  readonly size: number;
  /** The program that wrote it. */
  readonly writer?: string;
  /** More may come. */
  readonly growing?: boolean;
}

export interface EarlierAppends extends Recorded {
  readonly fd: number;
  /** Decides whether they follow `content`, which is about to replace what `old` reads. */
  judge(stage: Stage, content: NewContent, old: number): Promise<void>;
  /** How many bytes there are to carry, as things now stand. */
  length(): number;
  /** It is over, and that many were carried. */
  end(carried: number, stage?: Stage): void;
}

export class Stage implements FileListener, CommitOwner {
  readonly unsettled = true;
  readonly since: number;
  /** The node that its handles are on. */
  readonly node: Node;
  /** Where the appends begin that its commit must carry. */
  readonly appends: Bookmark;
  readonly writers: Writers;
  /** The version that the rewrite began from, and its size then. Once published: the rewrite's own content. */
  readonly base: Descriptor & { size: number };
  readonly uid: number;
  readonly pid: number;
  /** Set for one that was opened by the file's own name. One that came by a view commits only when asked. */
  @recorded accessor byName = false;
  handles = 0;
  unsynced = 0;
  /** Set once the disk could not hold the further copies that keeping appends clear of it would take. */
  isShortOfRoom = false;
  /** Appends from before it began, which its commit must carry too. */
  @recorded accessor earlier: EarlierAppends | undefined;
  @recorded private accessor current: StageState;
  @recorded private accessor scratch: Scratch;
  private readonly space: Space;
  @recorded private accessor readRefused = false;
  @recorded private accessor overlapped = false;
  @recorded protected accessor clearsMode: number;
  @recorded private accessor times: { atime: NewTime; mtime: NewTime } | undefined;
  @recorded protected accessor interleavesFrom = Infinity;
  /** During a commit: where its own content ends, and the appends begin that are carried behind it. */
  @recorded private accessor ownSize: number | undefined;
  @recorded private accessor closed: StageFacts['closed'] | undefined;
  private readonly opener: Identity;
  private readonly timer: NodeJS.Timeout;

  constructor(
    readonly rewrites: Rewrites,
    readonly file: LiveFile,
    readonly stat: Stat,
    caller: Identity,
    /** The file must keep its inode. */
    readonly inPlace = false,
    /** Given for one that an earlier server began. */
    before?: RevivedStage,
  ) {
    this.space = file.source.spaceOf(caller);
    this.base = before?.base ?? { fd: file.open(O_RDONLY), current: true, size: stat.size };
    this.scratch = before?.scratch ?? closingOnFailure(this.base.fd, () => openScratchFor(file.inode, this.space));
    this.since = before?.since ?? Date.now();
    this.node = before?.node ?? file.source.newVersion(file.inode);
    this.current = { kind: 'staged', node: this.node, hidden: true };
    this.appends = new Bookmark(file, stat.size, false, (splice) => splice.truncation ?? this.go({ on: 'replaced' }));
    ({ uid: this.uid, pid: this.pid } = caller);
    this.opener = identityOf(caller);
    this.writers = new Writers(caller.pid, this);
    this.clearsMode = bitsLostTo(caller, stat);
    this.timer = setTimeout(() => this.warnOfSlowness(), SLOW_MS).unref();
    rewrites.add(this);
    file.hold();
    file.listeners.add(this);
    file.expireAttr();
    if (before) this.takeUp(before);
  }

  toRecord(): readonly ['stage', Inode, StageFacts] {
    const { stat, opener, inPlace, protects, since, node, scratch, base, appends, byName, earlier, closed } = this;
    const { readRefused, overlapped, clearsMode, times, interleavesFrom, ownSize } = this;
    const given = { stat, opener, inPlace, protects, since, node, scratch, base, byName, earlier, closed };
    const learnt = { readRefused, overlapped, clearsMode, times, interleavesFrom, ownSize };
    const facts = { learnt, appends, state: recordOfState(this.state), writers: this.writers.facts(), ...given };
    return ['stage', this.file.inode, facts];
  }

  /** In a later server, once a commit that was cut short has been finished or given up. */
  recover(): void {
    const { file, scratch, base, appends, ownSize } = this;
    const isFile = file.inode.is(file.source.disk.ref(scratch.fd).stat());
    // It may have been cut short in going back to a scratch file.
    if (this.state.kind === 'published' && base.current && !isFile) repoint(scratch.fd, base.fd);
    if (this.state.kind === 'published' && appends.growing) appends.offset = sizeOf(scratch.fd);
    if (this.state.kind === 'published') base.size = appends.offset;
    appends.growing = false;
    if (ownSize !== undefined && !isFile) {
      fs.ftruncateSync(scratch.fd, ownSize);
      // A file that has had a name, and lost it, cannot get another.
      this.scratch = { fd: scratch.fd, linkable: false };
    }
    this.ownSize = undefined;
    this.go({ on: 'skipped' });
  }

  /** One that has no handle and was never closed was never given to its program. */
  resume(): void {
    if (!this.isOpen) this.finish(this.closed?.abandoned ?? true);
  }

  /** Its content is now the file's. */
  committed(): void {
    const { appends, scratch, ownSize = 0 } = this;
    this.earlier?.end(this.earlier.length(), this);
    this.earlier = this.ownSize = undefined;
    appends.dropSpool();
    repoint(this.base.fd, scratch.fd);
    this.base.current = true;
    appends.offset = this.base.size = ownSize;
    this.go({ on: 'committed' });
  }

  get state(): StageState {
    return this.current;
  }

  /** Whether the old content stays if it is not finished. */
  get protects(): boolean {
    return true;
  }

  get isOpen(): boolean {
    return this.handles > 0;
  }

  /** Its content is, or was, the file's. */
  get published(): boolean {
    return this.state.kind === 'published' || this.state.kind === 'displaced';
  }

  /** The descriptor of its content. */
  get fd(): number {
    return this.state.kind === 'displaced' ? this.base.fd : this.scratch.fd;
  }

  /** How many appended bytes a commit would carry now. */
  get owed(): number {
    const { source, inode } = this.file;
    const size = this.base.current ? sizeOf(this.base.fd) : source.stat(inode).size;
    return this.appends.spooled + Math.max(size - this.appends.offset, 0);
  }

  /** If the file was cut short behind the mount, this append still has to be carried. */
  appending(offset: number): void {
    if (offset >= this.appends.offset) return;
    this.appends.offset = offset;
  }

  /** Under a share mode, `sort f > f` cannot read f. Its empty output must not replace the file. */
  readerRefused({ pid }: Claim): void {
    this.readRefused ||= fedBy(this.rewrites.of(this.file), pid) === this;
  }

  noteMetadata({ mode, atime, mtime }: AttrChange): void {
    if (mode !== undefined) this.clearsMode = 0;
    if (this.published || (atime === undefined && mtime === undefined)) return;
    this.times = { atime: atime ?? this.times?.atime, mtime: mtime ?? this.times?.mtime };
    this.file.source.disk.ref(this.scratch.fd).utimes(atime, mtime);
  }

  /** Whether a write that would reach up to `end` goes to the end of the content instead. */
  writesAtEnd(_end: number): boolean {
    return false;
  }

  checkAlive(): void {
    if (this.state.kind === 'failed') throw this.state.failure;
  }

  /** Runs a change of the content that reaches up to `end`. */
  change<T>(end: number, caller: Caller, apply: (fd: number) => Later<T>): Later<T> {
    this.checkAlive();
    this.writers.wrote(caller.pid);
    if (this.times) this.times = { ...this.times, mtime: undefined };
    if (this.state.kind === 'staged') return apply(this.scratch.fd);
    return this.file.inTurn(() => {
      if (!this.published) return apply(this.scratch.fd);
      // With no room to stage it again, it writes over appends, as it would in a plain folder.
      const appended = !this.isShortOfRoom && sizeOf(this.scratch.fd) > this.appends.offset;
      const restages = mustRestage({
        displaced: this.state.kind === 'displaced',
        otherRewrites: this.others.some((other) => this.protects || other.protects || other.writers.anyWrite),
        reachesAppends: appended && end > this.appends.offset,
      });
      if (restages) return this.restage().then(() => apply(this.scratch.fd));
      this.appends.growing = !appended;
      checkpoint.commit();
      return this.file.withAppendsPaused(() =>
        ensuring(
          () => apply(this.scratch.fd),
          () => {
            if (!appended) this.appends.offset = this.base.size = sizeOf(this.scratch.fd);
            this.appends.growing = false;
            this.file.inode.generation++;
          },
        ),
      );
    });
  }

  writeFailed(cause: unknown): Error {
    return this.fail(cause);
  }

  /** Gives up the new content, unless it is the file's already. */
  private fail(cause: unknown): Error {
    const reason = `the rewrite failed, so the old content stays: ${messageOf(cause)}`;
    this.go({ on: 'failed', failure: new Refusal(codeOf(cause) ?? 'EIO', this.file.inode.path(), reason) });
    return this.state.kind === 'failed' ? this.state.failure : (cause as Error);
  }

  /** Does during close() whatever a commit could fail at, since no error gets out after that. */
  prepare(): Later<void> {
    const { file, scratch } = this;
    if (this.state.kind !== 'staged' || this.unsynced === 0 || file.inode.nlink === 0) return undefined;
    const copiesBack = !scratch.linkable || file.inode.nlink > 1 || file.writerInPlace() !== undefined;
    if (!copiesBack && this.unsynced <= SYNC_AT_CLOSE && file.handles.size === 0 && this.owed === 0) return undefined;
    return this.setSpaceAside(copiesBack).catch((error: unknown) => void this.fail(error));
  }

  /** Commits now and durably, as fsync asks. */
  async publish(): Promise<void> {
    this.checkAlive();
    if (this.published) await fsync(this.fd);
    else if (this.closeFacts(false).killedBy === undefined) await this.commit();
    await this.file.source.syncs.flush(this.file.inode.dev);
  }

  /** Commits as the last close would, before its release has come. */
  commitIfFinished(): Later<void> {
    return verdictAtClose(this.closeFacts(false)).discard ? undefined : this.commitQuietly(true);
  }

  /** The last handle is gone. The commit takes its place in line before this returns. */
  finish(abandoned: boolean): void {
    clearTimeout(this.timer);
    this.closed ??= { abandoned, at: toRecorded(performance.now()) };
    checkpoint.keep(this);
    const verdict = verdictAtClose(this.closeFacts(abandoned));
    const cutOff = abandoned && this.byName && this.writers.anyWrite;
    const cause = cutOff ? new FsError('ENOTCONN', 'the mount stopped while it was open') : verdict.cause;
    if (verdict.discard && !this.published) this.discard(verdict.discard, cause);
    // Even a published rewrite may yet be displaced by a commit that is in line, and it closed later.
    const commits = !this.published || (this.protects && (this.state.kind === 'displaced' || this.file.busy));
    if (!verdict.discard && commits) void this.commitQuietly(true);
    void this.file.inTurn(() => this.dispose());
  }

  protected closeFacts(abandoned: boolean): CloseFacts {
    const [failed, { killedBy }] = [this.state.kind === 'failed', this.writers];
    return { abandoned, failed, killedBy, emptyForWantOfInput: this.readRefused && sizeOf(this.fd) === 0 };
  }

  /** A failure stays with the stage, and the next close reports it. */
  protected commitQuietly(closing = false): Promise<void> {
    return this.commit(closing).catch(() => undefined);
  }

  private get others(): Stage[] {
    return this.rewrites.of(this.file).filter((stage) => stage !== this);
  }

  private get author(): Author {
    return { uid: this.uid, pid: this.pid, command: this.writers.command };
  }

  protected go(event: StageEvent): void {
    this.current = next(this.current, event);
  }

  private takeUp({ state, appends, writers, learnt, byName, earlier, closed, descriptor }: RevivedStage): void {
    this.current = stateOfRecord(state, this.file.inode.path());
    this.appends.resume((appends as unknown as RecordOf<Bookmark>)[1], descriptor);
    this.writers.resume(writers);
    Object.assign(this, learnt, { byName, earlier, closed });
    this.unsynced = this.writers.anyWrite ? sizeOf(this.fd) : 0;
    if (closed) checkpoint.keep(this);
  }

  private async setSpaceAside(inFileToo: boolean): Promise<void> {
    const { file, scratch } = this;
    const size = await resumable(() => sizeOf(scratch.fd) + this.owed);
    await reserve(this.space, scratch.fd, size);
    if (inFileToo) await closing(await openAsync(file.inode, O_WRONLY), (fd) => reserve(this.space, fd, size));
    if (this.unsynced > SYNC_AT_CLOSE) await fdatasync(scratch.fd);
    this.unsynced = 0;
  }

  private discard(reason: DiscardReason, cause?: unknown): void {
    this.rewrites.discard(this.file, this.author, reason, 'a rewrite was discarded', cause, this.fd);
  }

  private dispose(): void {
    const { file, rewrites } = this;
    if (this.published && this.writers.anyWrite) for (const other of this.others) other.overlapped = true;
    checkpoint.drop(this);
    this.earlier?.end(0);
    rewrites.remove(this);
    file.listeners.delete(this);
    this.appends.close();
    for (const { fd } of [this.scratch, this.base]) checkpoint.close(fd);
    if (rewrites.of(file).every((stage) => stage.published)) thawReaders(file);
    file.letGo();
  }

  private async commit(closing = false): Promise<void> {
    const { file, state } = this;
    const node = 'node' in state ? state.node : file.source.newVersion(file.inode);
    this.go({ on: 'queued' });
    const job = async (old: number | undefined) => {
      if (old !== undefined && this.state.kind === 'displaced') await this.restage(node);
      this.go({ on: 'queued' });
      if (old === undefined && !this.isOpen) this.discard('unlinked');
      const done =
        old !== undefined && this.state.kind === 'committing' && (await this.replace(old, this.state.node, closing));
      this.go({ on: done ? 'committed' : 'skipped' });
      this.checkAlive();
    };
    await queueCommit(file, node, job, (error) => {
      if (!this.isOpen) this.discard('failed', error);
      throw this.fail(error);
    });
  }

  /** Gives false if there was nothing to replace. */
  private async replace(old: number, node: Node, closing: boolean): Promise<boolean> {
    const { file, appends, scratch, space, clearsMode, times } = this;
    const own = await sizeOfAsync(scratch.fd);
    const replacesNothing = appends.spooled === 0 && appends.offset === 0 && !this.earlier;
    const facts = { wrote: this.writers.anyWrite, overlapped: this.overlapped, replacesNothing };
    if (own === 0 && closing && leavesAlone(facts)) return (this.touch(old), false);
    const content = { fd: scratch.fd, size: own, writer: this.writers.command, growing: !closing };
    await this.earlier?.judge(this, content, old);
    this.ownSize = own;
    checkpoint.commit();
    const { disk } = file.source;
    const early = this.earlier?.length() ?? 0;
    if (this.earlier) await copyExactly(disk, this.earlier.fd, 0, scratch.fd, own, early);
    if (appends.spool) await copyExactly(disk, appends.spool.fd, 0, scratch.fd, own + early, appends.spooled);
    const size = own + early + appends.spooled;
    const splice = { start: 0, end: appends.offset, length: size, whole: true };
    await commit(this.rewrites, file, old, {
      scratch,
      space,
      size,
      splice,
      node,
      author: this.author,
      cause: 'rewrite',
      clearsMode,
      times,
      inPlace: this.inPlace,
      unannounced: !(this.byName && closing),
      owner: this,
    });
    this.rewrites.carriedBytes += size - own;
    return true;
  }

  private touch(fd: number): void {
    const { atime, mtime = 'now' } = this.times ?? {};
    const ref = this.file.source.disk.ref(fd);
    try {
      ref.utimes(atime, mtime);
    } catch {
      // Without owning the file, both times can be set to now, and nothing else.
      ref.utimes('now', 'now');
    }
    this.file.expireAttr();
  }

  private async restage(node = this.file.source.newVersion(this.file.inode)): Promise<void> {
    const { fd, linkable } = openScratchFor(this.file.inode, this.space);
    await closing(fd, async () => {
      const size = this.state.kind === 'displaced' ? this.base.size : this.appends.offset;
      await this.file.source.disk.copy(this.base.fd, 0, fd, 0, size);
      repoint(this.scratch.fd, fd);
    });
    this.scratch = { fd: this.scratch.fd, linkable };
    this.go({ on: 'restaged', node });
    this.file.expireAttr();
  }

  private warnOfSlowness(): void {
    if (this.published || !this.protects) return;
    const message =
      'a rewrite has been open for 30 s, and others see the old content until it is closed; for output that should show as it is written, use --in-place';
    this.rewrites.files.activity.log.warn({ path: spell(this.file.inode.path()), caller: this.pid }, message);
  }
}
