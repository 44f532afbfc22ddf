/**
 * Replacing a file in two steps. `sed -i.bak` and vim move it aside first, and `mv` from another
 * filesystem deletes it first. The name is vacant in between, and an appender may make it anew.
 */
import fs from 'node:fs';
import { wasDoneFor } from '../change/intent.js';
import type { ReleaseListener } from '../files/base-handle.js';
import type { LiveFile } from '../files/live-file.js';
import { closing, closingOnFailure } from '../source/closing.js';
import type { Inode, Link } from '../source/inode.js';
import type { Permissions } from '../source/permissions.js';
import type { Identity } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { sizeOf } from '../sys/io.js';
import { routes } from '../sys/routes.js';
import { isBlocked, isOnItsWay } from '../sys/thread-state.js';
import { checkpoint } from '../vfs/checkpoint.js';
import type { Later } from '../vfs/types.js';
import { AppendLog } from './append-log.js';
import { lengthOf, readPieces } from './copying.js';
import { appendersOf, NOT_CARRIED, type HandOver } from './hand-over.js';
import { insert } from './in-place.js';
import { currentProcess, seenProcess, type Process } from './jobs.js';
import type { Ledger } from './ledger.js';
import { Race } from './race.js';
import { Read, RECENT_MS, type JobRead } from './reads.js';
import { permissionsBehind, whoMayFollow } from './rights.js';

const { O_RDONLY, O_RDWR } = fs.constants;
/** The second step begins within this time. */
const VACANT_MS = 2000;
/** Or later, if the process has been held up since: by the folder's lock, say, after a restart. */
const HELD_UP_MS = 250;
/** How long an appender's new file does not fail an exclusive create by the process that deleted the old one. */
const HIDDEN_MS = 900;

interface Facts {
  readonly link: Link;
  /** The file that had the name, and a descriptor of it for as long as its content is needed. */
  readonly inode: Inode;
  fd?: number;
  readonly permissions: Permissions;
  readonly deleted: boolean;
  readonly replacer: Identity;
  readonly process: Process;
  found: JobRead;
  /** The file that has the name now, and whether the job has opened that for writing. */
  newcomer?: Inode;
  inherited?: Read;
  refilled: boolean;
  /** Whether the newcomer is hidden from the job. */
  hides?: boolean;
  /** Set once the replacement is complete: the file that gets the appends, and how far that has come. */
  into?: Inode;
  noted?: unknown;
  /** The old file's log, once it has been taken from that file. */
  log?: AppendLog;
}

export interface Vacancy extends Facts, ReleaseListener {
  ended?: boolean;
  timer?: NodeJS.Timeout;
  note(progress: unknown): void;
  /** One that has ended has no facts. */
  toRecord(): readonly ['vacancy', Facts | undefined];
}

export class Vacancies {
  private readonly all = new Set<Vacancy>();

  constructor(
    private readonly ledger: Ledger,
    private readonly handOver: HandOver,
  ) {}

  find(test: (vacancy: Vacancy) => boolean): Vacancy | undefined {
    return this.all.size === 0 ? undefined : [...this.all].findLast(test);
  }

  at({ parent, name }: Link): Vacancy | undefined {
    return this.find(({ link }) => link.parent === parent && link.name === name);
  }

  /** Notes that a file is losing a name, if that may be the first step. */
  open(file: LiveFile, link: Link, { uid, gid, pid }: Identity, deleted: boolean): Vacancy | undefined {
    const race = Race.underAppenders(this.ledger, 'rename', file, { uid, pid });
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
      refilled: false,
      hides: deleted && race.reason === undefined,
    });
    this.awaitSecondStep(vacancy);
    return vacancy;
  }

  /** A deletion must free the file's blocks at once. So the appends go to memory, unless handles may add to them. */
  async letGoOfContent(vacancy: Vacancy, file: LiveFile): Promise<void> {
    const { fd, found, process } = vacancy;
    const log = this.ledger.find(file.inode);
    if (fd === undefined || !log || file.appenders > 0) return;
    // Whether a backup is being put back can only be told from the old content.
    if (found.read.process.pid !== process.pid && log.wasCopied(process, () => true)) return;
    await log.save(fd, { start: 0, end: Infinity, length: 0, whole: true });
    if (!this.all.has(vacancy) || log.since(found.read.reached, found.job).some(({ bytes }) => !bytes)) return;
    vacancy.fd = undefined;
    checkpoint.changed(vacancy);
    checkpoint.close(fd);
    checkpoint.commit();
  }

  revive(facts: Facts): Vacancy {
    const vacancy: Vacancy = {
      ...facts,
      released: (file) => void this.complete(vacancy, file),
      note(progress) {
        vacancy.noted = progress;
        checkpoint.changed(vacancy);
      },
      toRecord() {
        const { link, inode, fd, deleted, replacer, process, found, newcomer, inherited, refilled, into, noted } =
          vacancy;
        const now = { link, inode, fd, deleted, replacer, process, found, newcomer, inherited, refilled, into, noted };
        return [
          'vacancy',
          vacancy.ended
            ? undefined
            : { ...now, log: vacancy.log, hides: vacancy.hides, permissions: vacancy.permissions },
        ];
      },
    };
    this.all.add(vacancy);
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
    if (process.pid === vacancy.process.pid) return true;
    return !vacancy.deleted && this.ledger.readBy(vacancy.inode, thread) !== undefined;
  }

  /** To the job, a file that is made on the name is still the one it read, so all that others append to it is owed. */
  fill(vacancy: Vacancy, file: LiveFile, thread: number): void {
    vacancy.hides &&= !this.isOwn(vacancy, thread);
    vacancy.newcomer = file.inode;
    // Without a parent, the process is a job by itself.
    const reader = vacancy.deleted ? { ...vacancy.process, parent: undefined } : vacancy.found.read.process;
    const read = (vacancy.inherited = new Read(reader, 0));
    read.time = vacancy.found.read.time;
    this.ledger.logOf(file).reads.close(read);
    checkpoint.changed(vacancy);
  }

  /** The job is writing the new file, which may take long. */
  extend(vacancy: Vacancy): void {
    vacancy.refilled = true;
    checkpoint.changed(vacancy);
    this.endAfter(vacancy, RECENT_MS);
  }

  reveal(vacancy: Vacancy): void {
    vacancy.hides = false;
    checkpoint.changed(vacancy);
  }

  end(vacancy: Vacancy): void {
    clearTimeout(vacancy.timer);
    if (vacancy.inherited && !vacancy.refilled) vacancy.inherited.time = undefined;
    if (vacancy.inherited) checkpoint.changed(vacancy.inherited);
    if (this.all.delete(vacancy)) this.forget(vacancy);
  }

  /** Lets go of the deleted files that keep a folder on a share from being empty. Gives whether there were any. */
  giveUpIn(folder: Inode): boolean {
    const held = [...this.all].filter(
      ({ link, deleted, fd }) => deleted && link.parent === folder && routes.has(fd ?? -1),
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
    vacancy.found = (thread === undefined ? undefined : this.ledger.readBy(vacancy.inode, thread)) ?? vacancy.found;
    vacancy.into = to.inode;
    checkpoint.changed(vacancy);
    checkpoint.commit();
    const work = async () => closing(to.open(O_RDWR), (target) => this.carry(vacancy, to, target));
    const over = () => this.forget(vacancy);
    const failed = (error: unknown) => to.gaveUp(vacancy.replacer, NOT_CARRIED, error);
    return to.inTurn(() => to.withAppendsPaused(() => work().catch(failed).finally(over)));
  }

  private awaitSecondStep(vacancy: Vacancy): void {
    this.after(vacancy, HIDDEN_MS, isBlocked, () => {
      this.reveal(vacancy);
      this.endAfter(vacancy, VACANT_MS - HIDDEN_MS);
    });
  }

  private endAfter(vacancy: Vacancy, ms: number): void {
    this.after(vacancy, ms, isOnItsWay, () => this.end(vacancy));
  }

  private after(vacancy: Vacancy, ms: number, isHeldUp: (thread: number) => boolean, then: () => void): void {
    clearTimeout(vacancy.timer);
    const waitsOn = () => vacancy.found.read.isRecent && isHeldUp(vacancy.replacer.pid);
    vacancy.timer = setTimeout(
      () => (waitsOn() ? this.after(vacancy, HELD_UP_MS, isHeldUp, then) : then()),
      ms,
    ).unref();
  }

  private forget(vacancy: Vacancy): void {
    vacancy.ended = true;
    checkpoint.changed(vacancy);
    checkpoint.drop(vacancy);
    if (vacancy.fd !== undefined) checkpoint.close(vacancy.fd);
  }

  private async carry(vacancy: Vacancy, to: LiveFile, target: number): Promise<void> {
    const { inode, fd, permissions, replacer, found } = vacancy;
    const { ledger, handOver } = this;
    const log = (vacancy.log ??= ledger.find(inode) ?? new AppendLog(inode));
    checkpoint.changed(vacancy);
    const race = new Race(ledger, 'rename', log, found, replacer, vacancy.process);
    // Appenders may have found the new file already.
    const newer = ledger
      .logOf(to)
      .since(0, found.job)
      .find(({ at }) => at !== undefined);
    const size = newer?.at ?? (await resumable(() => sizeOf(target)));
    await race.learnFrom({ fd: target, size, writer: ledger.lastCommands.get(to.inode) }, fd);

    const handles = appendersOf(inode).filter((handle) => inode.nlink === 0 || handle.isOutside(found.job));
    if (race.reason === undefined) handOver.moveHandles(inode, to, handles, replacer, found.job);
    else handOver.leaveHandles(handles, to, race.author, race.reason);
    ledger.drop(inode);

    const owed = race.appends.map((append) => ({ ...append }));
    const mayFollow = await resumable(() => whoMayFollow(to.source, permissions, target, replacer));
    const sort = () => race.sort(owed, ({ writer }) => mayFollow(writer));
    const bytes = await readPieces(fd ?? -1, sort().kept);
    if (bytes.length > 0) await race.unlessFull(insert(ledger, to, size, bytes, replacer, vacancy));
    race.carried(to, lengthOf(sort().kept));
    await race.leave(to, sort(), { fd: fd ?? -1, permissions });
  }
}
