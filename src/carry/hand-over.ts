/** Taking appends, and the handles that make them, from one file to another that has its name. */
import { descriptorFlags } from '../files/admit.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import type { Inode } from '../source/inode.js';
import type { Identity } from '../sys/disk.js';
import { identify } from '../sys/process.js';
import { identityOf } from '../vfs/callers.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import { reads } from '../vfs/flags.js';
import { toRecorded } from '../vfs/moments.js';
import { Job, seenProcess } from './jobs.js';
import type { Replacer } from './monitor.js';
import { permissionsBehind, whoMayFollow } from './rights.js';
import { StrandedAppends } from './stranded.js';
import { TrackedWriter } from './tracked-writer.js';
import type { AppendTracker } from './tracker.js';

/** An open that was on its way to a file when that was moved aside arrives within this time. */
const LATE_OPEN_MS = 2000;
const LONGEST_RESTART_MS = 2000;

/** Shared by all the files that have had one name, so that none of them leads to a chain of the others. */
export class Lineage {
  @recorded accessor current!: Inode;
  @recorded accessor time = 0;
  @recorded accessor replacer!: Identity;
  @recorded accessor job: Job | undefined;

  toRecord() {
    return ['lineage', this.current, toRecorded(this.time), this.replacer, this.job] as const;
  }

  /** For a later server: time in which nobody answered does not count. */
  waited(): void {
    if (performance.now() - this.time < LATE_OPEN_MS + LONGEST_RESTART_MS) this.time = performance.now();
  }
}

/** That a file has a successor. It is recorded for a moment, and by the handles that went on from that file. */
export class Moved {
  constructor(
    readonly from: Inode,
    readonly lineage: Lineage,
  ) {}

  toRecord() {
    return ['moved', this.from, this.lineage] as const;
  }
}

export const appendersOf = (inode: Inode): TrackedWriter[] =>
  [...(liveOf(inode)?.handles ?? [])]
    .filter((handle) => handle instanceof TrackedWriter)
    .filter(({ role }) => role === 'appender');

export class HandOver {
  private readonly lineages = new WeakMap<Inode, Lineage>();

  constructor(private readonly tracker: AppendTracker) {}

  successorOf(inode: Inode): Inode | undefined {
    const { current } = this.lineages.get(inode) ?? {};
    return current === inode ? undefined : current;
  }

  /** Notes that `to` has the name of `from`, and lets `handles` go on in it. */
  moveHandles(from: Inode, to: LiveFile, handles: TrackedWriter[], replacer: Identity, job?: Job): void {
    const lineage = this.lineages.get(from) ?? new Lineage();
    Object.assign(lineage, { current: to.inode, time: performance.now(), replacer: identityOf(replacer), job });
    const moved = this.note(new Moved(from, lineage));
    for (const handle of handles) this.move(handle, to, moved);
  }

  note(moved: Moved): Moved {
    const { from, lineage } = moved;
    for (const inode of [from, lineage.current]) this.lineages.set(inode, lineage);
    if (!checkpoint.enabled || performance.now() - lineage.time > LATE_OPEN_MS + LONGEST_RESTART_MS) return moved;
    checkpoint.keep(moved);
    setTimeout(() => checkpoint.expire(moved), LATE_OPEN_MS).unref();
    return moved;
  }

  /** The kernel finds a file by its name first and opens it then, and the name may have gone in between. */
  moveIfLate(handle: TrackedWriter): void {
    const { inode, files } = handle.file;
    const lineage = this.lineages.get(inode);
    if (!lineage || lineage.current === inode) return;
    const { current, time, job } = lineage;
    const late = performance.now() - time < LATE_OPEN_MS && job !== undefined && handle.isOutside(job);
    if (inode.nlink === 0 || late) void files.using(current, (to) => this.move(handle, to, new Moved(inode, lineage)));
  }

  /** Notes that `handles` stay with the file whose name `to` has taken. */
  leaveHandles(handles: TrackedWriter[], to: LiveFile, replacer: Replacer, reason?: string): void {
    const link = to.inode.lastLink();
    for (const handle of handles) {
      if (link) StrandedAppends.watch(handle, link, replacer);
      this.tracker.monitor.refused('handle', to.inode.path(), replacer, 0, reason);
    }
  }

  private move(handle: TrackedWriter, to: LiveFile, moved: Moved): void {
    const [{ replacer }, { monitor }] = [moved.lineage, this.tracker];
    const mayFollow = (fd: number) =>
      whoMayFollow(to.source, permissionsBehind(to.source, handle.fd), fd, replacer, reads(handle.flags))(handle.claim);
    const fd = attempt(() => to.open(descriptorFlags(handle.flags)));
    const follows = fd !== undefined && closing(fd, () => attempt(() => mayFollow(fd) && handle.follow(to, fd, moved)));
    const who = { uid: replacer.uid, ...identify(replacer.pid) };
    if (follows) return monitor.carried('handle', to.inode.path(), who, 0);
    monitor.lackedRights(handle.file, handle.claim, 'an appender stays with the file that was replaced');
    this.leaveHandles([handle], to, who);
  }
}

/** The job of a process that has read nothing. */
export const jobOf = (thread: number): Job | undefined => {
  const process = seenProcess(thread);
  return (process.parent && Job.of(process.parent, process)) ?? Job.of(process, process);
};
