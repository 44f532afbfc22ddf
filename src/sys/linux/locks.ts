/** Byte-range locks that belong to a descriptor (F_OFD_*), not to this whole process. */
import { constants } from 'node:os';
import { bind, check, lastError } from '../libc.js';
import { routable } from '../routes.js';

const fcntl = bind('int fcntl(int, int, void *)');
const fcntlInt = bind('int fcntl(int, int, int)');

const F_SETSIG = 10;
const F_SETLEASE = 1024;
const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
export const LOCK_TYPES = ['read', 'write', 'unlock'] as const;
/** The `end` of a lock that reaches to the end of the file, however it grows. */
export const END_OF_FILE = (1n << 63n) - 1n;

export interface RangeLock {
  readonly type: (typeof LOCK_TYPES)[number];
  readonly start: bigint;
  readonly end: bigint;
}

const flock = Buffer.alloc(32);

function encode({ type, start, end }: RangeLock): Buffer {
  flock.fill(0);
  flock.writeInt16LE(LOCK_TYPES.indexOf(type), 0);
  flock.writeBigInt64LE(start, 8);
  flock.writeBigInt64LE(end === END_OF_FILE ? 0n : end - start + 1n, 16);
  return flock;
}

/** False when another holds a conflicting lock. */
export const tryRangeLock = routable('lock', (fd, lock: RangeLock): boolean => {
  const result = fcntl(fd, F_OFD_SETLK, encode(lock));
  if (result < 0 && ['EAGAIN', 'EACCES'].includes(lastError())) return false;
  check(result);
  return true;
});

export const findRangeLock = routable('findLock', (fd, lock: RangeLock): (RangeLock & { pid: number }) | undefined => {
  check(fcntl(fd, F_OFD_GETLK, encode(lock)));
  const type = LOCK_TYPES[flock.readInt16LE(0)];
  if (!type || type === 'unlock') return undefined;
  const start = flock.readBigInt64LE(8);
  const length = flock.readBigInt64LE(16);
  return {
    type,
    start,
    end: length === 0n ? END_OF_FILE : start + length - 1n,
    pid: Math.max(flock.readInt32LE(24), 0),
  };
});

/**
 * Whether any process has the file open, or mapped, for writing: only then is a read lease refused
 * with EAGAIN. `fd` must be read-only. Without the right to take a lease the answer is undefined.
 */
export const isOpenForWriting = routable('lease', (fd): boolean | undefined => {
  // A writer who comes during the lease would raise SIGIO, which kills. SIGURG is ignored.
  fcntlInt(fd, F_SETSIG, constants.signals.SIGURG);
  if (fcntlInt(fd, F_SETLEASE, LOCK_TYPES.indexOf('read')) < 0) return lastError() === 'EAGAIN' || undefined;
  fcntlInt(fd, F_SETLEASE, LOCK_TYPES.indexOf('unlock'));
  return false;
});
