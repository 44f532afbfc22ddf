/** Work on open descriptors that is the same on Linux and macOS. */
import fs from 'node:fs';
import { promisify } from 'node:util';
import type { FileRef, Stat } from './disk.js';
import { attempt } from './errors.js';
import { resumable, withoutPinning } from './guard/section.js';
import { bind, check, lastError } from './libc.js';
import { KNOWN_PROCESSOR } from './linux/abi.js';
import { statAt } from './linux/stat.js';
import { ambient, pooled, routable, routes } from './routes.js';

const close = bind('int close(int)');
const dup2 = bind('int dup2(int, int)');
const dup3 = bind('int dup3(int, int, int)');
const lseek = bind('int64_t lseek(int, int64_t, int)');
const cFlock = bind('int flock(int, int)');

const HAS_STATX = process.platform === 'linux' && KNOWN_PROCESSOR;
const LINUX_CLOEXEC = 0o2000000;
const FLOCK = { read: 1, write: 2, unlock: 8 };
const LOCK_NB = 4;
const SEEK_END = 2;
const COPY_CHUNK = 1 << 20;
/** Freeing a file larger than this takes long enough to leave the serving thread for. */
export const LARGE_FILE = 4 << 20;

type Span = [buffer: Buffer, start: number, length: number, offset: number];

const read = pooled<Span, { bytesRead: number }>(promisify(fs.read));
const write = pooled<Span, { bytesWritten: number }>(promisify(fs.write));
const truncate = promisify(fs.ftruncate);
export const fsync = pooled(promisify(fs.fsync));
export const fdatasync = pooled(promisify(fs.fdatasync));
export const ftruncate = pooled((fd, size: number) => truncate(fd, size));

export function repointDirectly(fd: number, source: number): void {
  check(process.platform === 'linux' ? dup3(source, fd, LINUX_CLOEXEC) : dup2(source, fd));
}

const repointRouted = routable('repoint', repointDirectly);

/** Points `fd` at what `source` has open, in one step, so that calls under way on `fd` stay safe. */
export function repoint(fd: number, source: number): void {
  repointRouted(fd, source);
  if (!routes.has(fd)) routes.get(source)?.share(fd);
}

/** Takes or drops a whole-file lock without waiting. False when another holds it. */
export const tryFlock = routable('flock', (fd, type: keyof typeof FLOCK): boolean => {
  const result = cFlock(fd, FLOCK[type] | LOCK_NB);
  if (result < 0 && lastError() === 'EAGAIN') return false;
  check(result);
  return true;
});

/** Node's own makes four dates, which takes longer than the call. */
function quickStat(fd: number): Pick<Stat, 'size' | 'blocks' | 'nlink'> {
  return (HAS_STATX && !routes.has(fd) ? attempt(() => statAt(fd, '')) : undefined) ?? fs.fstatSync(fd);
}

/** The closes under way that free a large file's blocks. */
export const freeing = new Set<Promise<void>>();

function closeOffThread(fd: number): void {
  const closed = withoutPinning(
    () => new Promise<void>((resolve) => fs.close(fd, () => (freeing.delete(closed), resolve()))),
  );
  freeing.add(closed);
}

/** Closes `fd`, off this thread when it may be the last hold on a large deleted file, whose blocks are then freed. */
export function closeSoon(fd: number): void {
  const stat = routes.has(fd) ? undefined : attempt(() => quickStat(fd));
  if (stat?.nlink === 0 && stat.blocks * 512 > LARGE_FILE) closeOffThread(fd);
  else closeNow(fd);
}

/** For a file that is known to be small. */
export function closeNow(fd: number): void {
  const route = routes.get(fd);
  if (route) route.close();
  else close(fd);
}

export function sizeOf(fd: number): number {
  return quickStat(fd).size;
}

/** How many names it has. What the kernel remembers of a share's file may be from before the latest link. */
export const linksOf = routable(
  'links',
  (fd): number => ((HAS_STATX ? statAt(fd, '', true) : undefined) ?? fs.fstatSync(fd)).nlink,
);

export function positionOf(fd: number): number {
  return check(lseek(fd, 0, 1));
}

/** Moves a descriptor to the end of its file, and gives that position. */
export const seekToEnd = routable('seekToEnd', (fd): number => check(lseek(fd, 0, SEEK_END)));

export function setPosition(fd: number, position: number | bigint): void {
  check(lseek(fd, position, 0));
}

/** For a few bytes only: this blocks. */
export function readSmall(fd: number, size: number, offset: number): Buffer {
  const buffer = Buffer.allocUnsafe(size);
  return buffer.subarray(0, fs.readSync(fd, buffer, 0, size, offset));
}

export async function readOffThread(fd: number, size: number, offset: number): Promise<Buffer> {
  const buffer = Buffer.allocUnsafe(size);
  return buffer.subarray(0, (await read(fd, buffer, 0, size, offset)).bytesRead);
}

export async function writeOffThread(fd: number, data: Buffer, offset: number): Promise<number> {
  return (await write(fd, data, 0, data.length, offset)).bytesWritten;
}

/** Writes all of `data`, or throws. */
export async function writeAll(fd: number, data: Buffer, offset: number): Promise<void> {
  for (let done = 0; done < data.length;) done += await writeOffThread(fd, data.subarray(done), offset + done);
}

export function writeAllSync(fd: number, data: Buffer, offset: number): void {
  for (let done = 0; done < data.length;) done += fs.writeSync(fd, data, done, data.length - done, offset + done);
}

export async function copyByReading(
  from: number,
  fromOffset: number,
  to: number,
  toOffset: number,
  length: number,
): Promise<number> {
  const buffer = Buffer.allocUnsafe(Math.min(length, COPY_CHUNK));
  let done = 0;
  while (done < length) {
    const { bytesRead } = await read(from, buffer, 0, Math.min(buffer.length, length - done), fromOffset + done);
    if (bytesRead === 0) break;
    await writeAll(to, buffer.subarray(0, bytesRead), toOffset + done);
    done += bytesRead;
  }
  return done;
}

/** Makes the names in a folder durable. Keep the folder open until that is done. */
export async function syncFolder(folder: FileRef): Promise<void> {
  const opened = resumable(() => folder.reopen(fs.constants.O_RDONLY));
  const fd = typeof opened === 'number' ? opened : await opened;
  try {
    await fsync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** The server's own, once it has been seen. Most callers have the same. */
let ownUmask: number | undefined;

/** The kernel applies a umask only where there is no default ACL, so it must be the real one. */
export function withUmask<T>(umask: number, create: () => T): T {
  const own = umask === ownUmask ? umask : (ownUmask = process.umask(umask));
  ambient.umask = umask;
  try {
    return create();
  } finally {
    ambient.umask = undefined;
    if (own !== umask) process.umask(own);
  }
}
