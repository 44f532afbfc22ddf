/**
 * The record that makes a copy-back safe. It is durable before the file is touched, and removed
 * only after the file is durable.
 *
 * Format 1: one line of JSON (`RedoHeader`), then the new content.
 */
import fs from 'node:fs';
import { keepingMtime } from '../source/folder-times.js';
import { createPrivate } from '../source/scratch.js';
import { temporaryName, withKind } from '../source/temporary-names.js';
import type { Disk, Folder } from '../sys/disk.js';
import { fsync, ftruncate, readSmall, sizeOf, syncFolder, tryFlock, writeAll } from '../sys/io.js';
import { attempt, FsError } from '../vfs/errors.js';

export const REDO_FORMAT = 1;
const HEADER_LIMIT = 1 << 20;

export interface RedoHeader {
  readonly livefsRedo: number;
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
  /** Where the content begins. */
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

/** Writes a record under a `.redo` name, which it gets only once it is whole. The descriptor holds a lock on it. */
export async function writeRedo(
  disk: Disk,
  place: Folder,
  header: RedoHeader,
  content: number,
): Promise<Redo & { name: string }> {
  const temporary = temporaryName('new');
  const name = withKind(temporary, 'redo');
  const fd = keepingMtime(place, () => createPrivate(place, temporary));
  try {
    attempt(() => tryFlock(fd, 'write'));
    const line = Buffer.from(`${JSON.stringify(header)}\n`);
    await writeAll(fd, line, 0);
    await copyExactly(disk, content, 0, fd, line.length, header.size);
    await fsync(fd);
    keepingMtime(place, () => place.rename(temporary, place, name));
    await syncFolder(place);
    return { header, fd, offset: line.length, name };
  } catch (error) {
    for (const written of [temporary, name]) attempt(() => keepingMtime(place, () => place.unlink(written)));
    fs.closeSync(fd);
    throw error;
  }
}

export function readRedo(fd: number): Redo {
  const start = readSmall(fd, HEADER_LIMIT, 0);
  const offset = start.indexOf('\n') + 1;
  const header = JSON.parse(start.toString('utf8', 0, offset)) as RedoHeader;
  if (header.livefsRedo !== REDO_FORMAT) throw new Error(`its format ${header.livefsRedo} needs a later livefs`);
  if (sizeOf(fd) < offset + header.size) throw new Error('it is not whole');
  return { header, fd, offset };
}

/** While content is copied in, the file has this size. Anything beyond was appended behind the mount. */
export function workingSize({ oldSize, size }: RedoHeader): number {
  return Math.max(oldSize, size);
}

/** Gives `target` the record's content, and keeps what lies beyond the working size after it. */
export async function applyRedo(disk: Disk, { header, fd, offset }: Redo, target: number): Promise<void> {
  const working = workingSize(header);
  if (sizeOf(target) < working) await ftruncate(target, working);
  await copyExactly(disk, fd, offset, target, 0, header.size);
  if (working > header.size) {
    const late = await disk.copy(target, working, fd, offset + header.size, sizeOf(target) - working);
    await copyExactly(disk, fd, offset + header.size, target, header.size, late);
    await ftruncate(target, header.size + late);
  }
  await fsync(target);
}

/** The removal is synced: replayed later, the record would undo what has been written since. */
export async function removeRedo(place: Folder, name: string): Promise<void> {
  keepingMtime(place, () => place.unlink(name));
  await syncFolder(place);
}
