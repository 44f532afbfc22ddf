/**
 * Carried appends. When a job replaces or truncates a file that it has just read to the end, whatever
 * others appended after that read is kept, and follows the new content, unless rule.ts finds that nobody raced.
 */
import { constants } from 'node:fs';
import type { Next } from '../change/apply.js';
import { overwrittenBy, type Change, type RemoveChange, type ReplaceChange } from '../change/change.js';
import { onceEmptied } from '../change/freeing.js';
import type { Admitted } from '../files/admit.js';
import type { ReleaseListener } from '../files/base-handle.js';
import { FileHandle, type Freeze } from '../files/file-handle.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import type { FilePolicy } from '../files/policy.js';
import type { OpenPolicy } from '../rewrite/open.js';
import type { EarlierAppends } from '../rewrite/stage.js';
import { closing } from '../source/closing.js';
import type { Inode, Link } from '../source/inode.js';
import { statAt } from '../source/source.js';
import { codeOf } from '../sys/errors.js';
import { isCreatingExclusively } from '../sys/thread-state.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { appends, KEEP_SIZE, writes } from '../vfs/flags.js';
import { after, recovering, undoing } from '../vfs/later.js';
import { RENAME_EXCHANGE, type Caller, type Later } from '../vfs/types.js';
import { gather, lengthOf } from './copying.js';
import { Gathered } from './earlier-appends.js';
import { isCopier } from './evidence.js';
import { HandOver } from './hand-over.js';
import { truncateKeeping } from './in-place.js';
import { currentProcess, seenProcess } from './jobs.js';
import { Origin } from './origin.js';
import { Race } from './race.js';
import { Read } from './reads.js';
import { renameOver } from './rename-over.js';
import { TrackedReader } from './tracked-reader.js';
import { TrackedWriter } from './tracked-writer.js';
import type { AppendTracker } from './tracker.js';
import { Vacancies } from './vacancies.js';

export class Carry implements FilePolicy, OpenPolicy {
  readonly handOver: HandOver;
  readonly vacancies: Vacancies;

  constructor(readonly tracker: AppendTracker) {
    this.handOver = new HandOver(tracker);
    this.vacancies = new Vacancies(tracker, this.handOver);
  }

  /** A handle on the file itself, which has `size` now. */
  handle(opened: Admitted, size: number, freeze?: Freeze): FileHandle {
    const { tracker } = this;
    const { file, flags } = opened;
    if (!tracker.covers(file.inode)) return new FileHandle(opened, freeze);
    if (!writes(flags)) return new TrackedReader(tracker, opened, size, freeze);
    const handle = new TrackedWriter(tracker, opened, size);
    handle.onRelease = this.writing(opened);
    if (appends(flags)) this.handOver.moveIfLate(handle);
    return handle;
  }

  /** Notes any open for writing. Gives whoever is to hear of its last close. */
  writing({ file, flags, claim }: Admitted): ReleaseListener | undefined {
    this.tracker.noteWriter(file, claim);
    const vacancy = appends(flags) ? undefined : this.vacancies.find(({ newcomer }) => newcomer === file.inode);
    if (!vacancy) return undefined;
    vacancy.hides = false;
    if (!this.vacancies.isOwn(vacancy, claim.pid)) return undefined;
    this.vacancies.extend(vacancy);
    return vacancy.facts.deleted ? vacancy : undefined;
  }

  /** Whether the caller's job has just read a file that others are appending to. */
  rewritesUnderAppenders(file: LiveFile, caller: Caller): boolean {
    const race = Race.underAppenders(this.tracker, 'rewrite', file, caller);
    return race !== undefined && race.reason === undefined;
  }

  /** What a rewrite that began when the file had `size` must carry from before then. It needs the file's turn. */
  earlierAppends(file: LiveFile, size: number, caller: Caller): Later<EarlierAppends | undefined> {
    const race = Race.of(this.tracker, 'rewrite', file, caller);
    const found = race?.found;
    if (!race || !found) return undefined;
    const [{ log }, writer, since] = [race, seenProcess(caller.pid), performance.now()];
    log.splitAt(size);
    const owed = race.appends.filter(({ at = -1 }) => at < size).map((append) => ({ ...append }));
    return closing(file.open(constants.O_RDONLY), async (from) => {
      const { kept } = race.sort(owed);
      const fd = kept.length === 0 ? undefined : await race.unlessFull(gather(file, from, kept));
      await race.leave(file, race.sort(owed), { fd: from });
      return fd === undefined ? undefined : new Gathered(this.tracker, fd, lengthOf(kept), log, found, writer, since);
    });
  }

  /** A deleted file's appenders may have gone on in another. */
  standIn(inode: Inode): Inode | undefined {
    const file = liveOf(inode);
    return file?.descriptor() === undefined ? this.handOver.successorOf(inode) : Origin.shownFor(file)?.inode;
  }

  /**
   * A file that an appender made on a name that the caller has just freed must not fail the caller's exclusive create,
   * which would leave the old content nowhere. The kernel fails that by itself if its lookup finds the name.
   */
  hides(link: Link, { pid }: Caller, creating: boolean): Later<boolean> | undefined {
    const vacancy = this.vacancies.at(link);
    if (!vacancy?.newcomer || !vacancy.hides || !this.vacancies.isOwn(vacancy, pid)) return undefined;
    return creating || isCreatingExclusively(pid).then((is) => is ?? isCopier(currentProcess(pid).name));
  }

  using(file: LiveFile): void {
    const log = this.tracker.find(file.inode);
    if (log) file.listeners.add(log);
  }

  amend(change: Change, next: Next): Later<void> {
    const { tracker, handOver } = this;
    if (change.kind === 'remove')
      return change.isFolder ? this.removingFolder(change, next) : this.unlinking(change, next);
    if (change.kind === 'splice' && !change.plan) return truncateKeeping(tracker, change, next);
    if (change.kind === 'rename' && overwrittenBy(change)) return renameOver(tracker, handOver, change, next);
    if (change.kind === 'replace' && change.cause === 'rewrite') this.noteViewRead(change);
    return next();
  }

  tell(change: Change): void {
    const { vacancies, tracker } = this;
    const { files } = tracker.rewrites;
    if (change.kind === 'allocate' && change.mode !== KEEP_SIZE) tracker.find(change.inode)?.edited();
    if (change.kind === 'create' && change.what.type === 'file' && change.made) {
      const vacancy = vacancies.at(change.link);
      if (vacancy) void files.using(change.made.inode, (file) => vacancies.fill(vacancy, file, change.author.pid));
    }
    if (change.kind !== 'rename') return;
    const { from, to, moved, replaced, flags, author } = change;
    if (replaced && flags & RENAME_EXCHANGE) void files.using(replaced, (file) => this.renamed(file, to, from, author));
    if (moved) void files.using(moved, (file) => this.renamed(file, from, to, author));
  }

  /** `livefs rewrite` reads the file through its view. */
  private noteViewRead({ inode, author }: ReplaceChange): void {
    const explicit = this.tracker.rewrites.of(liveOf(inode)).find(({ byName, pid }) => !byName && pid === author.pid);
    const log = this.tracker.find(inode);
    if (!explicit || !log) return;
    const read = new Read(seenProcess(author.pid), log.numberAt(explicit.appends.offset));
    read.time = read.openedAt;
    log.reads.close(read);
  }

  private unlinking({ file: inode, link, author }: RemoveChange, next: Next): Later<void> {
    const [{ vacancies }, file] = [this, inode && liveOf(inode)];
    if (!file) return next();
    const backup = vacancies.find((vacancy) => vacancy.facts.inode === inode && vacancy.refilled);
    if (backup?.newcomer && backup.newcomer.nlink > 0 && vacancies.isOwn(backup, author.pid))
      return after(
        file.files.using(backup.newcomer, (to) => vacancies.complete(backup, to, author.pid)),
        () => next(),
      );
    const vacancy = vacancies.open(file, link, author, true);
    if (!vacancy) return next();
    checkpoint.commit();
    return after(
      undoing(next, () => vacancies.end(vacancy)),
      () => vacancies.letGoOfContent(vacancy, file),
    );
  }

  /** On a share, a deleted file that is still open here keeps its folder from being empty. */
  private removingFolder({ link }: RemoveChange, next: Next): Later<void> {
    return recovering(next, (error) => {
      const folder = link.parent.source.table.find(codeOf(error) === 'ENOTEMPTY' ? statAt(link) : undefined);
      if (!folder || !this.vacancies.giveUpIn(folder)) throw error;
      return onceEmptied(next);
    });
  }

  private renamed(file: LiveFile, from: Link, to: Link, caller: Caller): void {
    const { vacancies, tracker } = this;
    const vacancy = vacancies.at(to);
    if (vacancy?.facts.inode === file.inode) vacancies.end(vacancy);
    else if (vacancy && tracker.readBy(vacancy.facts.inode, caller.pid)) void vacancies.complete(vacancy, file);
    else vacancies.open(file, from, caller, false);
  }
}
