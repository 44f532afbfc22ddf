/** Large content on its way into the store. A copy is locked while it is made, so one without a lock was left by a crash. */
import fs from 'node:fs';
import { copyExactly } from '../rewrite/redo.js';
import type { Disk } from '../sys/disk.js';
import { closeSoon, ftruncate, tryFlock, writeAll } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { COPIES, type Store } from './store.js';
import { nextTime } from './version.js';

/** Holes stay holes. Where the filesystem can share blocks between files, `Disk.copy` does that. */
async function copyData(disk: Disk, from: number, to: number, size: number): Promise<void> {
  const seek = (offset: number, what: 'data' | 'hole') =>
    Math.min(attempt(() => disk.seek?.(from, offset, what)) ?? size, size);
  const sparse = disk.seek !== undefined && seek(0, 'hole') < size;
  for (let start = sparse ? seek(0, 'data') : 0; start < size;) {
    const end = sparse ? seek(start, 'hole') : size;
    await copyExactly(disk, from, start, to, start, end - start);
    start = end < size ? seek(end, 'data') : size;
  }
  await ftruncate(to, size);
}

/** Copies off this thread, and then lets `claim` move the copy from its place. */
export function withCopy<T>(
  store: Store,
  content: number | Buffer,
  size: number,
  claim: (place: string, fd: number) => T,
): Promise<T> {
  return withNewFile(store, async (place, fd) => {
    if (typeof content === 'number') await copyData(store.source.disk, content, fd, size);
    else await writeAll(fd, content, 0);
    return claim(place, fd);
  });
}

/** The file is removed if `use` fails. */
export async function withNewFile<T>(store: Store, use: (place: string, fd: number) => Promise<T>): Promise<T> {
  const place = `${COPIES}/${nextTime()}-${process.pid}`;
  const fd = store.create(place);
  try {
    attempt(() => tryFlock(fd, 'write'));
    return await use(place, fd);
  } catch (error) {
    store.unlink(place);
    throw error;
  } finally {
    closeSoon(fd);
  }
}

export function removeDeadCopies(store: Store): void {
  for (const name of store.namesIn(COPIES)) {
    const place = `${COPIES}/${name}`;
    const fd = attempt(() => store.top.open(place, fs.constants.O_RDWR));
    if (fd === undefined) continue;
    if (attempt(() => tryFlock(fd, 'write')) !== false) store.unlink(place);
    closeSoon(fd);
  }
}
