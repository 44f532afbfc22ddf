/** Truncating a file, or writing into it, and keeping the appends that lie in the way. All of it needs the file's turn. */
import fs from 'node:fs';
import { Intent, Spliced, wasDoneFor, type Asker } from '../files/intent.js';
import type { Splice } from '../files/listener.js';
import type { LiveFile } from '../files/live-file.js';
import { dropSetId } from '../files/set-id.js';
import { truncateInPlace } from '../files/truncate.js';
import { overwriteSafely } from '../rewrite/copy-back.js';
import { closing } from '../source/closing.js';
import { ftruncate, readOffThread, readSmall, sizeOf, writeAll } from '../sys/io.js';
import { codeOf } from '../vfs/errors.js';
import type { Caller, Later } from '../vfs/types.js';
import { MOST_SAVED, numbersOf, type Append } from './append-log.js';
import { gather, lengthOf, type Piece } from './copying.js';
import { KeptInPlace } from './kept-appends.js';
import type { Ledger } from './ledger.js';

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
  try {
    await closing(await gather(file, target, pieces), (content) =>
      overwriteSafely(ledger.rewrites, file, target, content, { start, oldSize, size }, intent),
    );
  } catch (error) {
    // Emptying a log is how a full disk is cured, so that must work with no room for a record.
    const full = ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '') && !file.files.damaged.has(file.inode);
    if (!full || size > oldSize || size - start > MOST_SAVED) throw error;
    const parts: Buffer[] = [];
    for (const { at = 0, length, bytes } of pieces) parts.push(bytes ?? (await readOffThread(target, length, at)));
    await writeAll(target, Buffer.concat(parts), start);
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
  const log = ledger.find(file.inode);
  const found = log?.appends.length ? ledger.readBy(file.inode, caller.pid) : undefined;
  if (!log || !found || log.since(found.read.reached, found.job).length === 0)
    return truncateInPlace(file, fd, size, caller, cause);

  const keep = async (target: number) => {
    log.splitAt(size);
    const [owed, before] = [log.since(found.read.reached, found.job), sizeOf(target)];
    const intact = owed.every((append) => isInFile(target, append) && (append.at ?? 0) + append.length <= before);
    const kept = owed.filter(({ at = 0, bytes, length }) =>
      intact ? at >= size : (bytes ?? (at >= size && at + length <= before)),
    );
    if (kept.length === 0) return truncateInPlace(file, fd, size, caller, cause);

    const length = lengthOf(kept);
    // Where they are the file's whole end, those who follow it need to hear only of what lies before them.
    const moveUp = intact && kept[0]?.at === before - length;
    if (moveUp && size === before - length) return;
    const splice: Splice = moveUp
      ? { start: size, end: before - length, length: 0, truncation: true }
      : { start: Math.min(size, before), end: before, length: length + Math.max(size - before, 0), truncation: true };
    await file.files.changes.overwrite({ file, author: caller, cause, inPlace: true }, async () => {
      await file.beforeSplice(target, splice);
      const intent = new Intent(file.inode, new KeptInPlace(file, splice, log, numbersOf(kept), size), caller);
      await replaceEnd(ledger, file, target, size, kept, intent).finally(() => intent.end());
    });
    ledger.carried('truncate', length, found);
    dropSetId(file, fd, caller);
    file.expireAttr();
  };
  return file.withAppendsPaused(() => closing(file.open(O_RDWR), keep));
}
