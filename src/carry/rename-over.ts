/** A rename over a file: `sed -i`, `mv t f`. The appends go to the end of the new file before it takes the name. */
import fs from 'node:fs';
import type { LiveFile } from '../files/live-file.js';
import type { Identity } from '../sys/disk.js';
import { fdatasync, sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { after } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { closing, copyPieces, lengthOf } from './copying.js';
import { appendersOf, jobOf, type HandOver } from './hand-over.js';
import type { Ledger } from './ledger.js';
import { whoMayFollow } from './rights.js';

const { O_RDONLY, O_RDWR } = fs.constants;

/** It is the turn of both files, and the appends to `old` are paused. */
export function renameOver(
  ledger: Ledger,
  handOver: HandOver,
  old: LiveFile,
  moved: LiveFile,
  replacer: Identity,
  rename: () => Later<void>,
): Later<void> {
  const log = ledger.find(old.inode);
  if (!log || !ledger.covers(old.inode)) return rename();
  const inherit = () => {
    // A log that is rotated over a quiet file keeps its own record.
    if (!log.hasRecentAppends && ledger.isAppendedTo(moved)) return;
    ledger.assign(log, moved.inode);
    log.follow({ start: 0, end: Infinity, length: 0, whole: true });
  };
  if (log.appends.length === 0 && old.appenders === 0) return after(rename(), inherit);

  const writer = ledger.lastWriters.get(moved.inode);
  const finished = writer && !moved.shares.holders.has(writer) ? writer.closedAt : undefined;
  const found = ledger.readBy(old.inode, replacer.pid, finished);
  const job = found?.job ?? jobOf(replacer.pid);
  const losesLastName = old.inode.nlink === 1;

  const carry = async (from: number, to: number) => {
    const mayFollow = whoMayFollow(old.source, from, to, replacer);
    const owed = found ? log.since(found.read.reached, found.job) : [];
    const kept = owed.filter((append) => mayFollow(append.writer));
    const size = sizeOf(to);
    await log.save(from, { start: 0, end: Infinity, length: 0, whole: true });
    try {
      await copyPieces(old.source.disk, from, kept, to, size);
      if (kept.length > 0) await fdatasync(to);
      await rename();
    } catch (error) {
      if (kept.length > 0) attempt(() => fs.ftruncateSync(to, size));
      throw error;
    }
    const refused = owed.filter((append) => !mayFollow(append.writer)).map((append) => ({ ...append }));
    inherit();
    log.place(kept, size);
    if (found) ledger.carried('rename', lengthOf(kept), found);
    const outside = (handle: ReturnType<typeof appendersOf>[number]) => !job || handle.isOutside(job);
    const handles = appendersOf(old.inode).filter((handle) =>
      losesLastName ? found !== undefined || outside(handle) : found !== undefined && outside(handle),
    );
    if (losesLastName || found) handOver.moveHandles(old.inode, moved, handles, replacer, job);
    moved.expireAttr();
    await handOver.refuse(moved, from, refused, replacer);
  };
  const [from, to] = [attempt(() => old.open(O_RDONLY)), attempt(() => moved.open(O_RDWR))];
  if (from !== undefined && to !== undefined)
    return moved.withAppendsPaused(() => closing(from, () => closing(to, () => carry(from, to))));
  for (const fd of [from, to]) if (fd !== undefined) fs.closeSync(fd);
  return rename();
}
