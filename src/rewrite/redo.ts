/**
 * The record that makes a copy-back safe. It is durable before the file is touched, and removed
 * only after the file is durable.
 *
 * It is one line of JSON (`RedoHeader`), then the new content. A tail record has only the content from
 * `start` on. Its format is under a key of its own, so that no release takes it for a whole file.
 */
import fs from 'node:fs';
import { keepingMtimeAsync, sizeOfAsync } from '../source/async-calls.js';
import { closingOnFailure } from '../source/closing.js';
import { keepingMtime } from '../source/folder-times.js';
import { createPrivate } from '../source/scratch.js';
import { temporaryName, withKind } from '../source/temporary-names.js';
import type { Disk, Folder } from '../sys/disk.js';
import { fsync, ftruncate, readOffThread, readSmall, sizeOf, syncFolder, tryFlock, writeAll } from '../sys/io.js';
import { attempt, FsError } from '../vfs/errors.js';

export const REDO_FORMAT = 1;
export const TAIL_FORMAT = 1;
const HEADER_LIMIT = 1 << 20;
const COMPARE_CHUNK = 1 << 20;

export interface RedoHeader {
  readonly livefsRedo?: number;
  readonly livefsTail?: number;
  readonly start?: number;
  /** Relative to the source, one character for each byte. */
  readonly path: string;
  readonly ino: string;
  readonly birth: string;
  readonly oldSize: number;
  readonly size: number;
}

export interface Redo {
  readonly header: RedoHeader;
  readonly fd: number;
  /** Where the file's first byte would lie in the record. */
  readonly offset: number;
}

export async function copyExactly(
  disk: Disk,
  from: number,
  fromOffset: number,
  to: number,
  toOffset: number,
  length: number,
): Promise<void> {
  if ((await disk.copy(from, fromOffset, to, toOffset, length)) < length)
    throw new FsError('EIO', 'a file became shorter while it was copied');
}

/** Whether two files have the same `length` bytes, each from its offset on. */
export async function areAlike(
  one: number,
  at: number,
  other: number,
  otherAt: number,
  length: number,
): Promise<boolean> {
  for (let done = 0; done < length; done += COMPARE_CHUNK) {
    const read = (fd: number, from: number) => readOffThread(fd, Math.min(COMPARE_CHUNK, length - done), from + done);
    if (!(await read(one, at)).equals(await read(other, otherAt))) return false;
  }
  return true;
}

/** Writes a record under a `.redo` name, which it gets only once it is whole. The descriptor holds a lock on it. */
export async function writeRedo(
  disk: Disk,
  place: Folder,
  header: RedoHeader,
  content: number,
): Promise<Redo & { name: string }> {
  const { start = 0 } = header;
  const temporary = temporaryName('new');
  const name = withKind(temporary, 'redo');
  const locked = (fd: number) => (attempt(() => tryFlock(fd, 'write')), fd);
  const fd = await keepingMtimeAsync(place, () => closingOnFailure(createPrivate(place, temporary), locked));
  try {
    const line = Buffer.from(`${JSON.stringify(header)}\n`);
    await writeAll(fd, line, 0);
    await copyExactly(disk, content, 0, fd, line.length, header.size - start);
    await fsync(fd);
    await keepingMtimeAsync(place, () => place.rename(temporary, place, name));
    await syncFolder(place);
    return { header, fd, offset: line.length - start, name };
  } catch (error) {
    for (const written of [temporary, name]) attempt(() => keepingMtime(place, () => place.unlink(written)));
    fs.closeSync(fd);
    throw error;
  }
}

export function readRedo(fd: number): Redo {
  const head = readSmall(fd, HEADER_LIMIT, 0);
  const length = head.indexOf('\n') + 1;
  const header = JSON.parse(head.toString('utf8', 0, length)) as RedoHeader;
  const [format, known] =
    header.start === undefined ? [header.livefsRedo, REDO_FORMAT] : [header.livefsTail, TAIL_FORMAT];
  if (format !== known) throw new Error(`its format ${String(format)} needs a later livefs`);
  const offset = length - (header.start ?? 0);
  if (sizeOf(fd) < offset + header.size) throw new Error('it is not whole');
  return { header, fd, offset };
}

/** While content is copied in, the file has this size. Anything beyond was appended behind the mount. */
export function workingSize({ oldSize, size }: RedoHeader): number {
  return Math.max(oldSize, size);
}

/** Gives `target` the record's content, and keeps what lies beyond the working size after it. */
export async function applyRedo(disk: Disk, { header, fd, offset }: Redo, target: number): Promise<void> {
  const [working, { start = 0 }] = [workingSize(header), header];
  if ((await sizeOfAsync(target)) < working) await ftruncate(target, working);
  await copyExactly(disk, fd, offset + start, target, start, header.size - start);
  if (working > header.size) {
    const beyond = (await sizeOfAsync(target)) - working;
    const late = await disk.copy(target, working, fd, offset + header.size, beyond);
    await copyExactly(disk, fd, offset + header.size, target, header.size, late);
    await ftruncate(target, header.size + late);
  }
  await fsync(target);
}

/** The removal is synced: replayed later, the record would undo what has been written since. */
export async function removeRedo(place: Folder, name: string): Promise<void> {
  await keepingMtimeAsync(place, () => place.unlink(name));
  await syncFolder(place);
}
