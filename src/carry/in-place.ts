/** Truncating a file, or writing into it, and keeping the appends that lie in the way. All of it needs the file's turn. */
import fs from 'node:fs';
import { Intent, Spliced, wasDoneFor, type Asker } from '../files/intent.js';
import type { Splice } from '../files/listener.js';
import type { LiveFile } from '../files/live-file.js';
import { dropSetId } from '../files/set-id.js';
import { truncateInPlace } from '../files/truncate.js';
import { overwriteSafely, reserve } from '../rewrite/copy-back.js';
import { closing } from '../source/closing.js';
import { resumable } from '../sys/guard/section.js';
import { ftruncate, readSmall, sizeOf, writeAll } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import type { Caller, Later } from '../vfs/types.js';
import { MOST_SAVED, numbersOf, type Append } from './append-log.js';
import { gather, isFull, lengthOf, readPieces, type Piece } from './copying.js';
import { holdsText } from './evidence.js';
import { KeptInPlace } from './kept-appends.js';
import type { Ledger } from './ledger.js';
import { Race } from './race.js';

const { O_RDWR } = fs.constants;

/** Makes `pieces` all that the file has from `start` on, so that a crash leaves the old or the new. */
async function replaceEnd(
  ledger: Ledger,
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
      overwriteSafely(ledger.rewrites, file, target, content, { start, oldSize, size }, intent),
    );
  } catch (error) {
    // Emptying a log is how a full disk is cured, so that must work with no room for a record.
    if (!isFull(error) || file.files.damaged.has(file.inode) || size > oldSize || size - start > MOST_SAVED)
      throw error;
    await writeAll(target, await readPieces(target, pieces), start);
    await ftruncate(target, size);
  }
  intent.finish();
}

/** Writes `data` from `start` on, and moves what lies from `at` on to behind it. Appends must be paused. */
export async function insert(
  ledger: Ledger,
  file: LiveFile,
  at: number,
  data: Buffer,
  asker: Asker,
  start = at,
): Promise<void> {
  await closing(file.open(O_RDWR), async (target) => {
    const rest = { at, length: Math.max(sizeOf(target) - at, 0) };
    const splice = { start: at, end: at, length: start + data.length - at };
    const intent = new Intent(file.inode, new Spliced(file, splice), asker);
    const pieces = [{ bytes: data, length: data.length }, rest];
    await replaceEnd(ledger, file, target, start, pieces, intent).finally(() => intent.end());
  });
}

/** A writer whom the kernel serves by itself may have written over it. */
const isInFile = (fd: number, { at, length, bytes }: Append) =>
  at !== undefined && (!bytes || readSmall(fd, length, at).equals(bytes));

/** Truncates as asked, and puts back what others appended since the caller's job read the file. */
export function truncateKeeping(
  ledger: Ledger,
  file: LiveFile,
  fd: number,
  size: number,
  caller: Caller,
  cause: 'open' | 'truncate',
): Later<void> {
  if (wasDoneFor(caller)) return undefined;
  const race = Race.of(ledger, 'truncate', file, caller);
  const truncate = () => resumable(() => truncateInPlace(file, fd, size, caller, cause));
  if (!race) return truncate();
  const { log, found } = race;

  const keep = async (target: number, before: number) => {
    log.splitAt(size);
    const owed = race.appends;
    const intact = owed.every((append) => isInFile(target, append) && (append.at ?? 0) + append.length <= before);
    const cutOff = owed.filter(({ at = 0, bytes, length }) =>
      intact ? at >= size : (bytes ?? (at >= size && at + length <= before)),
    );
    const cutToRead = size > 0 && found !== undefined && log.endOf(found.read) === size;
    race.learn({ cutToRead, binary: size > 0 && !(await holdsText(target, Math.min(size, before))) });
    const { kept } = race.sort(cutOff);
    const done = kept.length > 0 && (await race.unlessFull(putBack(target, before, cutOff, intact)));
    if (done) return;
    await race.leave(file, race.sort(cutOff), { fd: target });
    return truncate();
  };

  const putBack = async (target: number, before: number, cutOff: Append[], intact: boolean) => {
    const sorted = race.sort(cutOff);
    const { kept } = sorted;
    await race.leave(file, sorted, { fd: target });
    const length = lengthOf(kept);
    // Where they are the file's whole end, those who follow it need to hear only of what lies before them.
    const moveUp = intact && kept[0]?.at === before - length;
    if (moveUp && size === before - length) return (race.carried(file, length), true);
    const splice: Splice = moveUp
      ? { start: size, end: before - length, length: 0, truncation: true }
      : { start: Math.min(size, before), end: before, length: length + Math.max(size - before, 0), truncation: true };
    await file.files.changes.overwrite({ file, author: caller, cause, inPlace: true }, async () => {
      await file.beforeSplice(target, splice);
      const intent = new Intent(file.inode, new KeptInPlace(file, splice, log, numbersOf(kept), size), caller);
      await replaceEnd(ledger, file, target, size, kept, intent).finally(() => intent.end());
    });
    race.carried(file, length);
    dropSetId(file, fd, caller);
    file.expireAttr();
    return true;
  };
  return file.withAppendsPaused(() => closing(file.open(O_RDWR), (target) => keep(target, sizeOf(target))));
}
