/**
 * Replacing a file in two steps. `sed -i.bak` and vim move it aside first, and `mv` from another
 * filesystem deletes it first. The name is vacant in between, and an appender may make it anew.
 */
import fs from 'node:fs';
import { wasDoneFor } from '../change/intent.js';
import type { ReleaseListener } from '../files/base-handle.js';
import type { LiveFile } from '../files/live-file.js';
import { sizeOfAsync } from '../source/async-calls.js';
import { closing, closingOnFailure } from '../source/closing.js';
import type { Inode, Link } from '../source/inode.js';
import type { Permissions } from '../source/permissions.js';
import type { Identity } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { routes } from '../sys/routes.js';
import { isBlocked, isOnItsWay } from '../sys/thread-state.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import type { Later } from '../vfs/types.js';
import { AppendLog } from './append-log.js';
import { lengthOf, readPieces } from './copying.js';
import { appendersOf, type HandOver } from './hand-over.js';
import { insert } from './in-place.js';
import { currentProcess, seenProcess, type Process } from './jobs.js';
import { NOT_CARRIED } from './monitor.js';
import { Race } from './race.js';
import { Read, RECENT_MS, type JobRead } from './reads.js';
import { permissionsBehind, whoMayFollow } from './rights.js';
import type { AppendTracker } from './tracker.js';

const { O_RDONLY, O_RDWR } = fs.constants;
/** The second step begins within this time. */
const VACANT_MS = 2000;
/** Or later, if the process has been held up since: by the folder's lock, say, after a restart. */
const HELD_UP_MS = 250;
/** How long an appender's new file does not fail an exclusive create by the process that deleted the old one. */
const HIDDEN_MS = 900;

/** What is known from the first step on. */
interface Facts {
  readonly link: Link;
  /** The file that had the name. */
  readonly inode: Inode;
  readonly permissions: Permissions;
  readonly deleted: boolean;
  readonly replacer: Identity;
  readonly process: Process;
}

type Progress = Pick<
  Vacancy,
  'fd' | 'found' | 'newcomer' | 'inherited' | 'refilled' | 'hides' | 'into' | 'noted' | 'log'
>;

export class Vacancy implements ReleaseListener {
  /** Reads the old file, for as long as its content is needed. */
  @recorded accessor fd: number | undefined;
  @recorded accessor found!: JobRead;
  /** The file that has the name now, and whether the job has opened that for writing. */
  @recorded accessor newcomer: Inode | undefined;
  @recorded accessor refilled = false;
  @recorded accessor inherited: Read | undefined;
  /** Whether the newcomer is hidden from the job. */
  @recorded accessor hides = false;
  /** Set once the replacement is complete: the file that gets the appends, and how far that has come. */
  @recorded accessor into: Inode | undefined;
  @recorded accessor noted: unknown;
  /** The old file's log, once it has been taken from that file. */
  @recorded accessor log: AppendLog | undefined;
  @recorded accessor ended = false;
  timer?: NodeJS.Timeout;

  constructor(
    readonly facts: Facts,
    readonly released: (file: LiveFile) => void,
  ) {}

  note(progress: unknown): void {
    this.noted = progress;
  }

  toRecord(): readonly ['vacancy', (Facts & Progress) | undefined] {
    const { facts, fd, found, newcomer, inherited, refilled, hides, into, noted, log } = this;
    const state = { ...facts, fd, found, newcomer, inherited, refilled, hides, into, noted, log };
    return ['vacancy', this.ended ? undefined : state];
  }
}

export class Vacancies {
  private readonly all = new Set<Vacancy>();

  constructor(
    private readonly tracker: AppendTracker,
    private readonly handOver: HandOver,
  ) {}

  find(test: (vacancy: Vacancy) => boolean): Vacancy | undefined {
    return this.all.size === 0 ? undefined : [...this.all].findLast(test);
  }

  at({ parent, name }: Link): Vacancy | undefined {
    return this.find(({ facts: { link } }) => link.parent === parent && link.name === name);
  }

  /** Notes that a file is losing a name, if that may be the first step. */
  open(file: LiveFile, link: Link, { uid, gid, pid }: Identity, deleted: boolean): Vacancy | undefined {
    const race = Race.underAppenders(this.tracker, 'rename', file, { uid, pid });
    const fd =
      race && file.openOrGiveUp(O_RDONLY, { uid, pid }, 'appends will not be carried if the file is made anew');
    if (!race?.found || fd === undefined) return undefined;
    const vacancy = this.revive({
      link,
      inode: file.inode,
      fd,
      permissions: closingOnFailure(fd, () => permissionsBehind(file.source, fd)),
      deleted,
      replacer: { uid, gid, pid },
      process: currentProcess(pid),
      found: race.found,
      hides: deleted && race.reason === undefined,
    });
    this.awaitSecondStep(vacancy);
    return vacancy;
  }

  /** A deletion must free the file's blocks at once. So the appends go to memory, unless handles may add to them. */
  async letGoOfContent(vacancy: Vacancy, file: LiveFile): Promise<void> {
    const [{ fd, found }, { process }] = [vacancy, vacancy.facts];
    const log = this.tracker.find(file.inode);
    if (fd === undefined || !log || file.appenders > 0 || file.inode.nlink > 0) return;
    // Whether a backup is being put back can only be told from the old content.
    if (found.read.process.pid !== process.pid && log.wasCopied(process, () => true)) return;
    await log.save(fd, { start: 0, end: Infinity, length: 0, whole: true });
    if (!this.all.has(vacancy) || log.since(found.read.reached, found.job).some(({ bytes }) => !bytes)) return;
    vacancy.fd = undefined;
    checkpoint.close(fd);
    checkpoint.commit();
  }

  revive({ link, inode, permissions, deleted, replacer, process, ...progress }: Facts & Partial<Progress>): Vacancy {
    const facts = { link, inode, permissions, deleted, replacer, process };
    const vacancy: Vacancy = new Vacancy(facts, (file) => void this.complete(vacancy, file));
    this.all.add(Object.assign(vacancy, progress));
    checkpoint.keep(vacancy);
    return vacancy;
  }

  /** For a later server. Time in which nobody answered does not count. */
  resume(vacancy: Vacancy, into?: LiveFile): void {
    if (wasDoneFor(vacancy)) this.end(vacancy);
    else if (into) void this.complete(vacancy, into);
    else if (this.all.has(vacancy) && vacancy.refilled) this.endAfter(vacancy, RECENT_MS);
    else if (this.all.has(vacancy)) this.awaitSecondStep(vacancy);
  }

  /** Whether a thread may be taking the second step. After a deletion only the same process counts: `rm` is meant. */
  isOwn(vacancy: Vacancy, thread: number): boolean {
    const process = seenProcess(thread);
    if (process.pid === vacancy.facts.process.pid) return true;
    return !vacancy.facts.deleted && this.tracker.readBy(vacancy.facts.inode, thread) !== undefined;
  }

  /** To the job, a file that is made on the name is still the one it read, so all that others append to it is owed. */
  fill(vacancy: Vacancy, file: LiveFile, thread: number): void {
    vacancy.hides &&= !this.isOwn(vacancy, thread);
    vacancy.newcomer = file.inode;
    // Without a parent, the process is a job by itself.
    const reader = vacancy.facts.deleted ? { ...vacancy.facts.process, parent: undefined } : vacancy.found.read.process;
    const read = (vacancy.inherited = new Read(reader, 0));
    read.time = vacancy.found.read.time;
    this.tracker.logOf(file).reads.close(read);
  }

  /** The job is writing the new file, which may take long. */
  extend(vacancy: Vacancy): void {
    vacancy.refilled = true;
    this.endAfter(vacancy, RECENT_MS);
  }

  end(vacancy: Vacancy): void {
    clearTimeout(vacancy.timer);
    if (vacancy.inherited && !vacancy.refilled) vacancy.inherited.time = undefined;
    if (this.all.delete(vacancy)) this.forget(vacancy);
  }

  /** Lets go of the deleted files that keep a folder on a share from being empty. Gives whether there were any. */
  giveUpIn(folder: Inode): boolean {
    const held = [...this.all].filter(
      ({ facts: { link, deleted }, fd }) => deleted && link.parent === folder && routes.has(fd ?? -1),
    );
    if (held.some(({ newcomer }) => newcomer?.nlink)) return false;
    for (const vacancy of held) this.end(vacancy);
    checkpoint.commit();
    return held.length > 0;
  }

  /** The replacement is complete: `to` gets the appends and the appenders. It takes the turn of `to` alone. */
  complete(vacancy: Vacancy, to: LiveFile, thread?: number): Later<void> {
    clearTimeout(vacancy.timer);
    if (!this.all.delete(vacancy)) return undefined;
    // The job may have read the old file again, as when it compresses a log that it has rotated.
    vacancy.found =
      (thread === undefined ? undefined : this.tracker.readBy(vacancy.facts.inode, thread)) ?? vacancy.found;
    vacancy.into = to.inode;
    checkpoint.commit();
    const work = async () => closing(to.open(O_RDWR), (target) => this.carry(vacancy, to, target));
    const over = () => this.forget(vacancy);
    const failed = (error: unknown) => to.gaveUp(vacancy.facts.replacer, NOT_CARRIED, error);
    return to.inTurn(() => to.withAppendsPaused(() => work().catch(failed).finally(over)));
  }

  private awaitSecondStep(vacancy: Vacancy): void {
    this.after(vacancy, HIDDEN_MS, isBlocked, () => {
      vacancy.hides = false;
      this.endAfter(vacancy, VACANT_MS - HIDDEN_MS);
    });
  }

  private endAfter(vacancy: Vacancy, ms: number): void {
    this.after(vacancy, ms, isOnItsWay, () => this.end(vacancy));
  }

  private after(vacancy: Vacancy, ms: number, isHeldUp: (thread: number) => boolean, then: () => void): void {
    clearTimeout(vacancy.timer);
    const waitsOn = () => vacancy.found.read.isRecent && isHeldUp(vacancy.facts.replacer.pid);
    vacancy.timer = setTimeout(
      () => (waitsOn() ? this.after(vacancy, HELD_UP_MS, isHeldUp, then) : then()),
      ms,
    ).unref();
  }

  private forget(vacancy: Vacancy): void {
    vacancy.ended = true;
    checkpoint.drop(vacancy);
    if (vacancy.fd !== undefined) checkpoint.close(vacancy.fd);
  }

  private async carry(vacancy: Vacancy, to: LiveFile, target: number): Promise<void> {
    const [{ fd, found }, { inode, permissions, replacer }] = [vacancy, vacancy.facts];
    const { tracker, handOver } = this;
    const log = (vacancy.log ??= tracker.find(inode) ?? new AppendLog(inode));
    const race = new Race(tracker, 'rename', log, found, replacer, vacancy.facts.process);
    // Appenders may have found the new file already.
    const newer = tracker
      .logOf(to)
      .since(0, found.job)
      .find(({ at }) => at !== undefined);
    const moveHandles = async () => {
      const size = newer?.at ?? (await sizeOfAsync(target));
      await race.learnFrom({ fd: target, size, writer: tracker.lastOpeners.get(to.inode)?.name }, fd);
      const handles = appendersOf(inode).filter((handle) => inode.nlink === 0 || handle.isOutside(found.job));
      if (race.reason === undefined) handOver.moveHandles(inode, to, handles, replacer, found.job);
      else handOver.leaveHandles(handles, to, race.author, race.reason);
      return size;
    };
    // What is appended from here on must wait to learn which file it goes to.
    const size = await to.files.using(inode, (old) => old.withAppendsPaused(moveHandles));
    tracker.drop(inode);

    const owed = race.appends.filter(({ bytes }) => bytes ?? fd !== undefined).map((append) => ({ ...append }));
    const mayFollow = await resumable(() => whoMayFollow(to.source, permissions, target, replacer));
    const sort = () => race.sort(owed, ({ writer }) => mayFollow(writer));
    const bytes = await readPieces(fd ?? -1, sort().kept);
    if (bytes.length > 0) await race.unlessFull(insert(tracker, to, size, bytes, replacer, vacancy));
    race.carried(to, lengthOf(sort().kept));
    await race.leave(to, sort(), { fd: fd ?? -1, permissions });
  }
}
