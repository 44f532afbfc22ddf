/**
 * Carried appends. When a job replaces or truncates a file that it has just read to the end, whatever
 * others appended after that read is kept, and follows the new content, unless rule.ts finds that nobody raced.
 */
import { constants } from 'node:fs';
import type { Admitted } from '../files/admit.js';
import type { ReleaseListener } from '../files/base-handle.js';
import type { ChangeListener, Overwrite } from '../files/changes.js';
import { FileHandle, type Freeze } from '../files/file-handle.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import type { EarlierAppends } from '../rewrite/stage.js';
import { closing } from '../source/closing.js';
import type { Inode, Link } from '../source/inode.js';
import { isCreatingExclusively } from '../sys/thread-state.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { appends, writes } from '../vfs/flags.js';
import { after, undoing } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import { gather, lengthOf } from './copying.js';
import { Gathered } from './earlier-appends.js';
import { isCopier } from './evidence.js';
import { HandOver } from './hand-over.js';
import { truncateKeeping } from './in-place.js';
import { currentProcess, seenProcess } from './jobs.js';
import type { Ledger } from './ledger.js';
import { Origin } from './origin.js';
import { Race } from './race.js';
import { Read } from './reads.js';
import { renameOver } from './rename-over.js';
import { TrackedReader } from './tracked-reader.js';
import { TrackedWriter } from './tracked-writer.js';
import { Vacancies } from './vacancies.js';

export class Carry implements ChangeListener {
  readonly handOver: HandOver;
  readonly vacancies: Vacancies;

  constructor(readonly ledger: Ledger) {
    this.handOver = new HandOver(ledger);
    this.vacancies = new Vacancies(ledger, this.handOver);
  }

  /** A handle on the file itself, which has `size` now. */
  handle(opened: Admitted, size: number, freeze?: Freeze): FileHandle {
    const { ledger } = this;
    const { file, flags } = opened;
    if (!ledger.covers(file.inode)) return new FileHandle(opened, freeze);
    if (!writes(flags)) return new TrackedReader(ledger, opened, size, freeze);
    const handle = new TrackedWriter(ledger, opened, size);
    handle.onRelease = this.writing(opened);
    if (appends(flags)) this.handOver.moveIfLate(handle);
    return handle;
  }

  /** Notes any open for writing. Gives whoever is to hear of its last close. */
  writing({ file, flags, claim }: Admitted): ReleaseListener | undefined {
    this.ledger.noteWriter(file, claim);
    const vacancy = appends(flags) ? undefined : this.vacancies.find(({ newcomer }) => newcomer === file.inode);
    if (!vacancy) return undefined;
    this.vacancies.reveal(vacancy);
    if (!this.vacancies.isOwn(vacancy, claim.pid)) return undefined;
    this.vacancies.extend(vacancy);
    return vacancy.deleted ? vacancy : undefined;
  }

  truncate(file: LiveFile, fd: number, size: number, caller: Caller, cause: 'open' | 'truncate'): Later<void> {
    return truncateKeeping(this.ledger, file, fd, size, caller, cause);
  }

  /** Whether the caller's job has just read a file that others are appending to. */
  rewritesUnderAppenders(file: LiveFile, caller: Caller): boolean {
    const race = Race.underAppenders(this.ledger, 'rewrite', file, caller);
    return race !== undefined && race.reason === undefined;
  }

  /** What a rewrite that began when the file had `size` must carry from before then. It needs the file's turn. */
  earlierAppends(file: LiveFile, size: number, caller: Caller): Later<EarlierAppends | undefined> {
    const race = Race.of(this.ledger, 'rewrite', file, caller);
    const found = race?.found;
    if (!race || !found) return undefined;
    const [{ log }, writer, since] = [race, seenProcess(caller.pid), performance.now()];
    log.splitAt(size);
    const owed = race.appends.filter(({ at = -1 }) => at < size).map((append) => ({ ...append }));
    return closing(file.open(constants.O_RDONLY), async (from) => {
      const { kept } = race.sort(owed);
      const fd = kept.length === 0 ? undefined : await race.unlessFull(gather(file, from, kept));
      await race.leave(file, race.sort(owed), { fd: from });
      return fd === undefined ? undefined : new Gathered(this.ledger, fd, lengthOf(kept), log, found, writer, since);
    });
  }

  /** The file that `fstat` shows in place of a deleted one, whose appenders went on there. */
  successorOf(inode: Inode): Inode | undefined {
    if (inode.nlink > 0) return undefined;
    const file = liveOf(inode);
    return file?.descriptor() === undefined ? this.handOver.successorOf(inode) : Origin.shownFor(file)?.inode;
  }

  /**
   * True for a file that an appender made on a name that the caller has just freed for itself. It must
   * not fail the caller's exclusive create, which would leave the old content nowhere.
   */
  isInTheWay(link: Link, { pid }: Caller): boolean {
    const vacancy = this.vacancies.at(link);
    return vacancy?.newcomer !== undefined && vacancy.hides === true && this.vacancies.isOwn(vacancy, pid);
  }

  /** The kernel fails an exclusive create by itself if its lookup finds the name. Every other call is shown the file. */
  hides(link: Link, caller: Caller): Later<boolean> {
    if (!this.isInTheWay(link, caller)) return false;
    return isCreatingExclusively(caller.pid).then((is) => is ?? isCopier(currentProcess(caller.pid).name));
  }

  using(file: LiveFile): void {
    const log = this.ledger.find(file.inode);
    if (log) file.listeners.add(log);
  }

  overwriting({ file, author, cause, rename }: Overwrite, proceed: () => Later<void>): Later<void> {
    const moved = rename && liveOf(rename.moved);
    if (moved) return renameOver(this.ledger, this.handOver, file, moved, rename, proceed);
    const explicit =
      cause === 'rewrite' && this.ledger.rewrites.of(file).find(({ byName, pid }) => !byName && pid === author.pid);
    const log = this.ledger.find(file.inode);
    if (explicit && log) {
      // `livefs rewrite` reads the file through its view.
      const read = new Read(seenProcess(author.pid), log.numberAt(explicit.appends.offset));
      read.time = read.openedAt;
      log.reads.close(read);
    }
    return proceed();
  }

  unlinking(file: LiveFile, link: Link, caller: Caller, proceed: () => Later<void>): Later<void> {
    const { vacancies } = this;
    const aside = vacancies.find(({ inode, refilled }) => inode === file.inode && refilled);
    if (aside?.newcomer && aside.newcomer.nlink > 0 && vacancies.isOwn(aside, caller.pid))
      return after(
        file.files.using(aside.newcomer, (to) => vacancies.complete(aside, to, caller.pid)),
        proceed,
      );
    const vacancy = vacancies.open(file, link, caller, true);
    if (!vacancy) return proceed();
    checkpoint.commit();
    return after(
      undoing(proceed, () => vacancies.end(vacancy)),
      () => vacancies.letGoOfContent(vacancy, file),
    );
  }

  renamed(inode: Inode, from: Link, to: Link, caller: Caller): void {
    const { vacancies, ledger } = this;
    const [file, vacancy] = [liveOf(inode), vacancies.at(to)];
    if (!file) return;
    if (vacancy?.inode === inode) vacancies.end(vacancy);
    else if (vacancy && ledger.readBy(vacancy.inode, caller.pid)) void vacancies.complete(vacancy, file);
    else vacancies.open(file, from, caller, false);
  }

  created(file: LiveFile, link: Link, caller: Caller): void {
    const vacancy = this.vacancies.at(link);
    if (vacancy) this.vacancies.fill(vacancy, file, caller.pid);
  }
}
