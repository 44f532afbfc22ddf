/**
 * Writes in place. The kernel may make them unseen, so the content is copied when the first such writer opens the file,
 * and the copy is dropped again if it has all stayed as it was when the last one closes.
 */
import fs from 'node:fs';
import type { Author, Change, SessionChange } from '../change/change.js';
import { FileHandle } from '../files/file-handle.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { permissionsOf } from '../source/permissions.js';
import type { Stat } from '../sys/disk.js';
import { pinSection, runDetached, unwound } from '../sys/guard/section.js';
import { identify } from '../sys/process.js';
import { CLOCK_TICK, now } from '../vfs/attr.js';
import { attempt, codeOf } from '../vfs/errors.js';
import { appends, mayBlock, reads, truncates, writes } from '../vfs/flags.js';
import { after, recovering, resuming } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import type { Archive } from './archive.js';
import { startAlike } from './checksum.js';
import { factsOf, microseconds, namesOf, openQuietly } from './content.js';
import { bytesBehind, withBytes } from './stored-version.js';
import { nextTime, type Entry } from './version.js';
import type { Versions } from './versions.js';

const MIB = 1 << 20;
/** How much may be copied at once, and then in each second. For one file, a copy counts as 1 MiB at least. */
const RATE = { file: { burst: 128 * MIB, each: MIB }, mount: { burst: 512 * MIB, each: 32 * MIB } };

const changesInPlace = (flags: number) =>
  writes(flags) && !truncates(flags) && !appends(flags) && !(flags & fs.constants.O_CREAT);
const writersOf = ({ handles }: LiveFile) => [...handles].filter(({ flags }) => changesInPlace(flags));
/** As `touch` and `truncate` open a file. They write nothing, so it is only watched. */
const seldomWrites = (flags: number) => !reads(flags) && !mayBlock(flags);

class Budget {
  private left = Infinity;
  private at = 0;

  constructor(private readonly rate: { readonly burst: number; readonly each: number }) {}

  /** A copy that is larger than the burst may be made when all of that is there. */
  take(bytes: number): boolean {
    const { burst, each } = this.rate;
    [this.left, this.at] = [
      Math.min(this.left + ((performance.now() - this.at) / 1000) * each, burst),
      performance.now(),
    ];
    if (this.left < Math.min(bytes, burst)) return false;
    this.left -= bytes;
    return true;
  }
}

/** From the first writer's open to the last one's close. */
interface Session {
  readonly file: LiveFile;
  readonly author: Author;
  /** The file as it was at the open, or when a mark was last made. */
  before: Stat;
  /** Whether a change would have moved its ctime, which a coarse clock does not within one tick. */
  readonly wasAtRest: boolean;
  readonly flags: number;
  copies: Entry[];
  /** Whether there is a version from before the first write. */
  covered: boolean;
  changed: boolean;
}

export class WritesInPlace {
  private readonly sessions = new Map<Inode, Session>();
  private readonly budgets = new WeakMap<Inode, Budget>();
  private readonly budget = new Budget(RATE.mount);

  constructor(
    private readonly versions: Versions,
    private readonly archive: Archive,
    private readonly largest: number,
  ) {}

  opening({ inode, flags, author }: SessionChange): Later<void> {
    const file = liveOf(inode);
    if (!file || !changesInPlace(flags) || (this.sessions.has(inode) && writersOf(file).length > 0)) return undefined;
    pinSection();
    const begin = () => closing(openQuietly(file), (fd) => this.begin(file, fd, flags, author));
    return recovering(
      () => resuming(this.versions.settled(inode.path()), begin),
      (error) => this.versions.miss(inode.path(), author, error),
    );
  }

  closed({ inode, flags }: SessionChange): void {
    const session = this.sessions.get(inode);
    if (!session || !changesInPlace(flags) || writersOf(session.file).length > 0) return;
    this.sessions.delete(inode);
    this.inBackground(session, true);
  }

  /** Brings the versions of files that are open up to date, for someone who is about to look at them. */
  catchUp(covers: (path: string) => boolean): void {
    for (const [inode, session] of this.sessions) if (inode.paths().some(covers)) this.inBackground(session, false);
  }

  /** For a change that is seen, such as one of the size or the times. The mtime that it leaves is no sign of a write. */
  changing(inode: Inode, next: () => Later<void>): Later<void> {
    const session = this.sessions.get(inode);
    if (!session || session.copies.length > 0) return next();
    const stat = () => attempt(() => inode.source.stat(inode));
    if (stat()?.mtime !== session.before.mtime) return next();
    return after(next(), () => runDetached(() => (session.before = stat() ?? session.before)));
  }

  /**
   * Call it before a change that destroys some of a file. Gives false if what is there now is a mixture, which a
   * writer is about to finish. `cutsAll` says that nothing of the old content will be left.
   */
  isWhole(inode: Inode, change: Change, cutsAll: boolean): Later<boolean> {
    const session = this.sessions.get(inode);
    const handle = 'handle' in change ? change.handle : undefined;
    const isWriters = handle instanceof FileHandle && changesInPlace(handle.flags);
    if (!session) return change.kind !== 'allocate' && !(isWriters && this.wasCopiedEarlier(inode));
    pinSection();
    const [hadCopy, { size }] = [session.covered || session.copies.length > 0, session.before];
    if (cutsAll || !isWriters) this.sessions.delete(inode);
    return after(this.settle(session, true), () => {
      // Without a copy, a file that has grown is taken for a log that others have appended to.
      const whole = !isWriters || !session.changed || (!hadCopy && session.before.size > size);
      if (whole) session.covered = true;
      // One hole after another must not make a version each.
      if (change.kind === 'allocate') session.changed = true;
      return whole;
    });
  }

  private begin(file: LiveFile, fd: number, flags: number, { uid, pid }: Author): Later<void> {
    const { inode, source } = file;
    const ref = source.disk.ref(fd);
    const before = ref.stat();
    if (before.size === 0 || before.nlink === 0) return void this.sessions.delete(inode);
    const [author, wasAtRest] = [{ uid, ...identify(pid) }, now() - before.ctime > CLOCK_TICK];
    const session: Session = { file, author, before, wasAtRest, flags, copies: [], covered: false, changed: false };
    const [links, permissions] = [namesOf(inode), permissionsOf(ref, before)];
    const contents = links.map((link) => {
      const facts = factsOf({ event: 'write', author, links: [link] }, before, permissions);
      return { path: () => pathOf(link), time: nextTime(), facts, bytes: fd, stat: before };
    });
    pinSection();
    this.sessions.set(inode, session);
    if (seldomWrites(flags) || !this.mayCopy(inode, before.size)) return undefined;
    const copied = contents.reduce<Later<unknown>>(
      (earlier, content) =>
        resuming(earlier, () => after(this.archive.add(content), (copy) => session.copies.push(copy))),
      undefined,
    );
    return resuming(copied, () => {
      // Someone who had it open already may have written during the copy.
      const { mtime, size } = ref.stat();
      if (mtime !== before.mtime && size <= before.size)
        for (const copy of session.copies.splice(0)) this.versions.retract(copy);
    });
  }

  /** By an earlier server, for a writer that is still here. Only its close would have put a mark behind the copy. */
  private wasCopiedEarlier(inode: Inode): boolean {
    const [newest] = this.versions.guard(() => this.versions.all(inode.path())) ?? [];
    return (
      newest?.kind === 'file' && newest.facts.event === 'write' && inode.source.stat(inode).size <= newest.facts.size
    );
  }

  private mayCopy(inode: Inode, size: number): boolean {
    const own = this.budgets.get(inode) ?? new Budget(RATE.file);
    this.budgets.set(inode, own);
    return size <= this.largest && own.take(Math.max(size, MIB)) && this.budget.take(size);
  }

  private inBackground(session: Session, ends: boolean): void {
    const { file } = session;
    pinSection();
    this.versions.awaits(
      file.inode,
      file.files.using(file.inode, () => after(unwound(), () => this.settle(session, ends))),
    );
  }

  /** Finds out what the writers have done so far. With `ends`, a copy that is not needed yet is dropped. */
  private settle(session: Session, ends: boolean): Later<void> {
    const { file } = session;
    const look = (fd: number) => {
      const stat = file.source.disk.ref(fd).stat();
      return resuming(this.hasChanged(session, fd, stat), () => {
        if (session.changed) this.record(session, stat);
        else if (ends) for (const copy of session.copies.splice(0)) this.versions.retract(copy);
      });
    };
    return recovering(
      () => resuming(undefined, () => closing(openQuietly(file), look)),
      (error) => {
        for (const copy of session.copies.splice(0)) this.versions.confirm(copy, 'overwritten');
        if (!codeOf(error)) this.versions.miss(file.inode.path(), session.author, error);
      },
    );
  }

  /** Bytes that were only added at the end have destroyed nothing. */
  private hasChanged(session: Session, fd: number, stat: Stat): Later<unknown> {
    const { before, copies, file } = session;
    if (session.changed || (session.wasAtRest && stat.ctime === before.ctime)) return undefined;
    const copy = copies[0] && this.archive.versionOf(copies[0]);
    const isAppendedTo = stat.size > before.size && (file.appenders > 0 || seldomWrites(session.flags));
    if (!copy) return (session.changed = stat.mtime !== before.mtime && !isAppendedTo);
    const present = bytesBehind(file.source.disk, fd, 0, stat.size);
    const alike = withBytes(copy, (old) => startAlike(old, present, copy.facts.size));
    return after(alike, (is) => (session.changed ||= !is));
  }

  /** The mark says that no version has what the file held between the first write and the last. */
  private record(session: Session, stat: Stat): void {
    const { file, author, before } = session;
    const isNews = session.copies.length > 0 || stat.mtime !== before.mtime;
    const mark = (link: Link) => {
      const facts = factsOf(
        { event: 'write', author, links: [link] },
        before,
        file.source.at(file.inode, permissionsOf),
      );
      return () => this.archive.addMiss(pathOf(link), microseconds(stat.ctime), { ...facts, covered: session.covered });
    };
    const marks = isNews ? namesOf(file.inode).map(mark) : [];
    pinSection();
    session.covered ||= session.copies.length > 0;
    session.before = stat;
    for (const copy of session.copies.splice(0)) this.versions.confirm(copy, 'overwritten');
    for (const add of marks) runDetached(() => this.versions.quietly(add));
  }
}
