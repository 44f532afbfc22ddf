import { fail } from './errors.js';
import type { Attr, Caller, Handle } from './types.js';

export const SERVER = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, pid: 0 };

export function now(): bigint {
  return BigInt(Math.round((Date.now() + (performance.now() % 1)) * 1000)) * 1000n;
}

/** A file changed this recently could change again within the same tick of its clock. */
export const CLOCK_TICK = 20_000_000n;

/** Inode numbers for files that are not on a disk start here, clear of any source's own. */
export const MADE_UP_INODES = 1n << 62n;
/** A file can keep its number from an earlier server, so each starts further on than those before it can have counted. */
const FIRST_INODE = MADE_UP_INODES + (BigInt(Date.now()) << 16n);
let lastSerial = 0;

/** A serial takes less memory than the inode number that it stands for. */
export const newSerial = (): number => ++lastSerial;
export const inodeNumber = (serial: number): bigint => FIRST_INODE + BigInt(serial);

/** Attributes for a file or folder that exists only in memory. */
export function newAttr(mode: number, owner: { uid: number; gid: number } = SERVER): Attr {
  const time = now();
  const { uid, gid } = owner;
  return {
    ino: inodeNumber(newSerial()),
    mode,
    nlink: 1,
    uid,
    gid,
    rdev: 0,
    size: 0,
    blocks: 0,
    atime: time,
    mtime: time,
    ctime: time,
  };
}

/** Offsets are numbers, and Node takes one past this for "the current position". */
export const LARGEST_FILE = Number.MAX_SAFE_INTEGER;

export function checkExtent(end: number): number {
  return end > LARGEST_FILE ? fail('EFBIG') : end;
}

/** `blocks` must cover the size, or `cp` takes the file for a sparse one. */
export function withSize(attr: Attr, size: number): Attr {
  return { ...attr, size, blocks: Math.ceil(size / 512) };
}

/**
 * The attributes for a request that names an inode and not which of its handles is meant. Where
 * private sizes differ the answer is 0, which programs take, as in /proc, for "read to the end".
 */
export function attrOfAll(first: Handle, all: Iterable<Handle>, caller?: Caller): Attr {
  const attr = first.attr(caller);
  if (first.io !== 'private') return attr;
  let size = attr.size;
  for (const other of all) {
    if (other === first || other.io !== 'private') continue;
    const its = other.attr().size;
    if (first.grows) size = Math.max(size, its);
    else if (its !== size) return withSize(attr, 0);
  }
  return withSize(attr, size);
}

/** In nanoseconds: a file that has not changed for this long is worth watching. */
export const RESTING = 1_000_000_000n;

export const isResting = ({ ctime }: Attr): boolean => now() - ctime > RESTING;
