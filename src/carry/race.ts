/** One job's replacement of a file: which appends follow the new content, and what becomes of the others. */
import type { FileHandle } from '../files/file-handle.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { areAlike } from '../rewrite/redo.js';
import type { NewContent } from '../rewrite/stage.js';
import type { Actor } from '../vfs/activity.js';
import type { Append, AppendLog } from './append-log.js';
import { isFull, lengthOf } from './copying.js';
import { holdsLock, holdsText, isCopier, isVcs } from './evidence.js';
import { currentProcess, seenProcess, type Process } from './jobs.js';
import { NOT_CARRIED, type CarryKind, type Replacer } from './monitor.js';
import type { JobRead } from './reads.js';
import { reasonNotToCarry, type Evidence } from './rule.js';
import { salvage, type Leftover } from './salvage.js';
import type { AppendTracker } from './tracker.js';

export interface Sorted {
  readonly kept: Append[];
  readonly left: Append[];
}

const openerOf = (handle: FileHandle & { readonly opener?: Process }) => handle.opener ?? seenProcess(handle.claim.pid);

export class Race {
  private evidence: Evidence;
  private readonly children = new Map<number, boolean>();

  constructor(
    private readonly tracker: AppendTracker,
    private readonly kind: CarryKind,
    readonly log: AppendLog,
    /** Without a read, nothing is owed, and only append handles may follow. */
    readonly found: JobRead | undefined,
    private readonly actor: Actor,
    private readonly process: Process = currentProcess(actor.pid),
  ) {
    const { inode } = log;
    this.evidence = { named: tracker.names(inode), byVcs: isVcs(process.name), holdsLock: holdsLock(process, inode) };
    this.learn({ lockFile: log.appends.length === 0 && liveOf(inode)?.lockState?.inUse });
  }

  /** Undefined unless the actor's job has just read the file, and others have appended since. */
  static of(tracker: AppendTracker, kind: CarryKind, { inode }: LiveFile, actor: Actor): Race | undefined {
    const log = tracker.find(inode);
    const found = log?.appends.length ? tracker.readBy(inode, actor.pid) : undefined;
    if (!log || !found || log.since(found.read.reached, found.job).length === 0) return undefined;
    return new Race(tracker, kind, log, found, actor);
  }

  /** Undefined unless the actor's job has just read a file that others hold open to append, or have appended to. */
  static underAppenders(tracker: AppendTracker, kind: CarryKind, file: LiveFile, actor: Actor): Race | undefined {
    const found = tracker.isAppendedTo(file) ? tracker.readBy(file.inode, actor.pid) : undefined;
    if (!found) return undefined;
    const log = tracker.logOf(file);
    const hasOthers =
      log.appends.some(({ process }) => !found.job.includes(process)) ||
      [...file.handles].some((handle) => handle.role === 'appender' && !found.job.includes(openerOf(handle)));
    return hasOthers ? new Race(tracker, kind, log, found, actor) : undefined;
  }

  /** Why nothing at all is carried. */
  get reason(): string | undefined {
    return reasonNotToCarry(this.evidence);
  }

  /** What others have appended since the job's read. */
  get appends(): Append[] {
    const { log, found } = this;
    return found ? log.since(found.read.reached, found.job) : [];
  }

  learn(evidence: Evidence): void {
    this.evidence = { ...this.evidence, ...evidence };
  }

  /** `old` reads the content that is being replaced. A writer that is not known may have been a copier. */
  async learnFrom({ fd, size, writer = 'cp', growing = false }: NewContent, old: number | undefined): Promise<void> {
    if (this.reason !== undefined) return;
    const isWhole = (end: number) => (growing ? size <= end : size === end);
    const mayBeCopy = size > 0 && (isCopier(writer) || writer === 'cat') && this.log.wasCopied(this.process, isWhole);
    const exactCopy = mayBeCopy && old !== undefined && (await areAlike(fd, 0, old, 0, size));
    this.learn({ exactCopy, binary: !(await holdsText(fd, size)) });
  }

  /** Gives undefined where the disk is full, and from then on nothing is carried. */
  async unlessFull<T>(work: Promise<T>): Promise<T | undefined> {
    try {
      return await work;
    } catch (error) {
      if (!isFull(error)) throw error;
      return void this.learn({ lacksRoom: true });
    }
  }

  sort(appends = this.appends, mayFollow: (append: Append) => boolean = () => true): Sorted {
    const sorted: Sorted = { kept: [], left: [] };
    for (const append of appends) {
      const stays = this.reasonFor(append) !== undefined || !mayFollow(append);
      sorted[stays ? 'left' : 'kept'].push(append);
    }
    return sorted;
  }

  carried(file: LiveFile, bytes: number): void {
    if (bytes === 0) return;
    if (this.found?.read.uncertain) this.tracker.monitor.counts.uncertain++;
    this.tracker.monitor.carried(this.kind, file.inode.path(), this.author, bytes);
  }

  /** Keeps the appends that are not carried within reach, and reports them. The job owes them no more. */
  async leave(file: LiveFile, { kept, left }: Sorted, from: Omit<Leftover, 'pieces'>): Promise<void> {
    const [first, last] = [left[0], left.at(-1)];
    if (!first || !last) return;
    if (kept.length === 0) this.found?.read.skipTo(last.from + last.length);
    const reason = this.reasonFor(first);
    await this.report(file, { ...from, pieces: left.map((append) => ({ ...append })) }, reason);
  }

  /** The same for bytes that have been copied out of the file. With no reason, rights were lacking. */
  async report(file: LiveFile, leftover: Leftover, reason: string | undefined): Promise<void> {
    const where = await salvage(file, this.author, leftover);
    const bytes = lengthOf(leftover.pieces);
    const outcome = `${NOT_CARRIED}${where ? ` (${where})` : ''}`;
    if (reason === undefined) this.tracker.monitor.lackedRights(file, this.actor, outcome);
    this.tracker.monitor.refused(this.kind, file.inode.path(), this.author, bytes, reason, where);
  }

  get author(): Replacer {
    return { uid: this.actor.uid, pid: this.process.pid, command: this.process.name };
  }

  private reasonFor({ process }: Append): string | undefined {
    let byChild = this.children.get(process.pid);
    byChild ??= this.found?.job.waitedFor(process, this.found.read.lastPid) ?? false;
    this.children.set(process.pid, byChild);
    return reasonNotToCarry({ ...this.evidence, byChild });
  }
}
