/** A rename over a file: `sed -i`, `mv t f`. The appends go to the end of the new file before it takes the name. */
import fs from 'node:fs';
import type { Next } from '../change/apply.js';
import type { RenameChange } from '../change/change.js';
import { withIntent, type Outcome } from '../change/intent.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { reserve } from '../rewrite/copy-back.js';
import { sizeOfAsync } from '../source/async-calls.js';
import { closing, closingOnFailure } from '../source/closing.js';
import type { Inode } from '../source/inode.js';
import type { Identity } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { fdatasync } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { identityOf } from '../vfs/callers.js';
import { attempt } from '../vfs/errors.js';
import type { Later } from '../vfs/types.js';
import { numbersOf, type AppendLog, type Numbers } from './append-log.js';
import { copyPieces, lengthOf } from './copying.js';
import { appendersOf, jobOf, type HandOver } from './hand-over.js';
import type { Job } from './jobs.js';
import { NOT_CARRIED } from './monitor.js';
import { Race } from './race.js';
import { permissionsBehind, whoMayFollow } from './rights.js';
import type { TrackedWriter } from './tracked-writer.js';
import type { AppendTracker } from './tracker.js';

const { O_RDONLY, O_RDWR } = fs.constants;

/** The appends that were put behind the new content, which had `size` until then. */
interface Carried {
  readonly kept: Numbers;
  readonly size: number;
  readonly replacer: Identity;
  readonly job?: Job;
  /** Whether the job had read the old file. */
  readonly hadRead: boolean;
  readonly losesLastName: boolean;
}

/** What follows from the rename: the new file gets the old one's log and appenders. */
export class RenamedOver implements Outcome {
  constructor(
    private readonly tracker: AppendTracker,
    private readonly handOver: HandOver,
    private readonly old: Inode,
    private readonly moved: LiveFile,
    private readonly log: AppendLog,
    private readonly carried?: Carried,
  ) {}

  toRecord() {
    return ['renamed over', this.old, this.moved.inode, this.log, this.carried] as const;
  }

  tookEffect(): void {
    const { tracker, old, moved, log, carried } = this;
    // A log that is rotated over a quiet file keeps its own record.
    if (log.hasRecentAppends || !tracker.isAppendedTo(moved)) {
      tracker.assign(log, moved.inode);
      log.follow({ start: 0, end: Infinity, length: 0, whole: true });
    }
    if (!carried) return;
    const { kept, size, replacer, job, hadRead, losesLastName } = carried;
    log.place(kept, size);
    const outside = (handle: TrackedWriter) => !job || handle.isOutside(job);
    const handles = appendersOf(old).filter((handle) =>
      losesLastName ? hadRead || outside(handle) : hadRead && outside(handle),
    );
    if (losesLastName || hadRead) this.handOver.moveHandles(old, moved, handles, replacer, job);
    moved.expireAttr();
  }

  recover(done: boolean): void {
    if (done || !this.carried?.kept.length) return;
    closing(this.moved.open(O_RDWR), (fd) => attempt(() => fs.ftruncateSync(fd, this.carried?.size)));
  }
}

/** It is the turn of both files, and the appends to `old` are paused. */
export function renameOver(
  tracker: AppendTracker,
  handOver: HandOver,
  change: RenameChange,
  rename: Next,
): Later<void> {
  const [old, moved] = [change.replaced, change.moved].map((inode) => inode && liveOf(inode));
  const log = old && tracker.find(old.inode);
  if (!log || !moved || !tracker.covers(old.inode)) return rename();
  const replacer = identityOf(change.author);
  const intending = (act: () => Later<void>, carried?: Carried) => {
    const outcome = new RenamedOver(tracker, handOver, old.inode, moved, log, carried);
    return withIntent(moved.inode, { outcome, proof: { link: change.to, ino: moved.inode.ino }, act });
  };
  if (log.appends.length === 0 && old.appenders === 0) return intending(() => rename());

  const found = tracker.readBehind(moved, old.inode, replacer.pid);
  const job = found?.job ?? jobOf(replacer.pid);
  const losesLastName = old.inode.nlink === 1;

  const race = new Race(tracker, 'rename', log, found, replacer);

  /** Without a descriptor of the new file, no append may follow. */
  const carry = async (from: number, to = -1) => {
    const { permissions, mayFollow } = await resumable(() => {
      const permissions = permissionsBehind(old.source, from);
      return { permissions, mayFollow: to < 0 ? () => false : whoMayFollow(old.source, permissions, to, replacer) };
    });
    const size = to < 0 ? 0 : await sizeOfAsync(to);
    if (to >= 0) await race.learnFrom({ fd: to, size, writer: tracker.lastOpeners.get(moved.inode)?.name }, from);
    const owed = race.appends;
    const sort = () => race.sort(owed, ({ writer }) => mayFollow(writer));
    await log.save(from, { start: 0, end: Infinity, length: 0, whole: true });
    const needed = lengthOf(sort().kept);
    const handlesStay = race.reason;
    if (needed > 0) await race.unlessFull(reserve(old.source.spaceOf(SERVER), to, size + needed));
    const { kept, left } = sort();
    const leftover = { kept, left: left.map((append) => ({ ...append })) };
    const follow = { hadRead: found !== undefined && !handlesStay, losesLastName: losesLastName && !handlesStay };
    const act = async () => {
      try {
        await copyPieces(old.source.disk, from, kept, to, size);
        if (kept.length > 0) await fdatasync(to);
        await rename();
      } catch (error) {
        if (kept.length > 0) attempt(() => fs.ftruncateSync(to, size));
        throw error;
      }
    };
    await intending(act, { kept: numbersOf(kept), size, replacer, job, ...follow });
    race.carried(moved, lengthOf(kept));
    if (handlesStay)
      await resumable(() => handOver.leaveHandles(appendersOf(old.inode), moved, race.author, handlesStay));
    await race.leave(moved, leftover, { fd: from, permissions });
  };
  const from = old.openOrGiveUp(O_RDONLY, replacer, NOT_CARRIED);
  if (from === undefined) return rename();
  const to = closingOnFailure(from, () => attempt(() => moved.open(O_RDWR)));
  return moved.withAppendsPaused(() =>
    closing(from, () => (to === undefined ? carry(from) : closing(to, () => carry(from, to)))),
  );
}
