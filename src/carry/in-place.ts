/** Truncating a file, or writing into it, and keeping the appends that lie in the way. All of it needs the file's turn. */
import fs from 'node:fs';
import type { Next } from '../change/apply.js';
import type { Splice, SpliceChange } from '../change/change.js';
import { Spliced, type Asker, type Intent } from '../change/intent.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { overwriteSafely, reserve } from '../rewrite/copy-back.js';
import { closing } from '../source/closing.js';
import type { Identity } from '../sys/disk.js';
import { ftruncate, readSmall, sizeOf, writeAll } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { callerFor } from '../vfs/callers.js';
import type { Later } from '../vfs/types.js';
import { MOST_SAVED, numbersOf, type Append } from './append-log.js';
import { gather, isFull, lengthOf, readPieces, type Piece } from './copying.js';
import { holdsText } from './evidence.js';
import { KeptInPlace } from './kept-appends.js';
import { Race } from './race.js';
import type { AppendTracker } from './tracker.js';

const { O_RDWR } = fs.constants;

/** Makes `pieces` all that the file has from `start` on, so that a crash leaves the old or the new. */
async function replaceEnd(
  tracker: AppendTracker,
  file: LiveFile,
  target: number,
  start: number,
  pieces: Piece[],
  intent: Intent,
) {
  const [oldSize, size] = [sizeOf(target), start + lengthOf(pieces)];
  // Once the record is there, a failure leaves the file shut. So its blocks are set aside first.
  await reserve(file.source.spaceOf(SERVER), target, size);
  try {
    await closing(await gather(file, target, pieces), (content) =>
      overwriteSafely(tracker.rewrites, file, target, content, { start, oldSize, size }, intent),
    );
  } catch (error) {
    // Emptying a log is how a full disk is cured, so that must work with no room for a record.
    if (!isFull(error) || file.files.damaged.has(file.inode) || size > oldSize || size - start > MOST_SAVED)
      throw error;
    await writeAll(target, await readPieces(target, pieces), start);
    await ftruncate(target, size);
  }
}

/** Writes `data` from `start` on, and moves what lies from `at` on to behind it. Appends must be paused. */
export async function insert(
  tracker: AppendTracker,
  file: LiveFile,
  at: number,
  data: Buffer,
  author: Identity,
  asker: Asker,
  start = at,
): Promise<void> {
  const { inode, files } = file;
  await closing(file.open(O_RDWR), (target) => {
    const pieces = [
      { bytes: data, length: data.length },
      { at, length: Math.max(sizeOf(target) - at, 0) },
    ];
    const splice = { start: at, end: at, length: start + data.length - at };
    const change = { kind: 'splice', inode, author: callerFor(author), cause: 'insert', splice } as const;
    const act = (intent: Intent) => replaceEnd(tracker, file, target, start, pieces, intent);
    return files.changes.apply({ ...change, plan: { outcome: new Spliced(files.changes, change), asker, act } });
  });
}

/** A writer whom the kernel serves by itself may have written over it. */
const isInFile = (fd: number, { at, length, bytes }: Append) =>
  at !== undefined && (!bytes || readSmall(fd, length, at).equals(bytes));

/** Truncates as asked, and puts back what others appended since the caller's job read the file. */
export function truncateKeeping(tracker: AppendTracker, change: SpliceChange, next: Next): Later<void> {
  const [file, { start: size, end: before }] = [liveOf(change.inode), change.splice];
  const race = file && Race.of(tracker, 'truncate', file, change.author);
  if (!race) return next();
  const { log, found } = race;

  return closing(file.open(O_RDWR), async (target) => {
    log.splitAt(size);
    const owed = race.appends;
    const intact = owed.every((append) => isInFile(target, append) && (append.at ?? 0) + append.length <= before);
    const cutOff = owed.filter(({ at = 0, bytes, length }) =>
      intact ? at >= size : (bytes ?? (at >= size && at + length <= before)),
    );
    const cutToRead = size > 0 && found !== undefined && log.endOf(found.read) === size;
    race.learn({ cutToRead, binary: size > 0 && !(await holdsText(target, Math.min(size, before))) });
    const { kept, left } = race.sort(cutOff);
    await race.leave(file, { kept, left }, { fd: target });
    if (kept.length === 0) return next();

    const length = lengthOf(kept);
    // Where they are the file's whole end, those who follow it need to hear only of what lies before them.
    const moveUp = intact && kept[0]?.at === before - length;
    const splice: Splice = moveUp
      ? { start: size, end: before - length, length: 0, truncation: true }
      : { start: Math.min(size, before), end: before, length: length + Math.max(size - before, 0), truncation: true };
    const outcome = new KeptInPlace(file.files.changes, { ...change, splice }, log, numbersOf(kept), size);
    const act = (intent: Intent) => replaceEnd(tracker, file, target, size, kept, intent);
    const putBack = async () => next({ ...change, splice, plan: { outcome, asker: change.author, act } });
    if (!moveUp || size < before - length) await race.unlessFull(putBack());
    if (race.reason === undefined) return race.carried(file, length);
    await race.leave(file, race.sort(kept), { fd: target });
    return next();
  });
}
