/**
 * Setting times on Linux and macOS. Node takes them as floats, which hold no nanoseconds and which its
 * versions round differently, and it cannot leave one of the two alone.
 */
import type { NewTime } from './disk.js';
import { bind, check, stringSlot } from './libc.js';
import * as linux from './linux/abi.js';
import { toTimespec } from './time.js';

const DARWIN = { AT_FDCWD: -2, AT_SYMLINK_NOFOLLOW: 0x20, UTIME_NOW: -1, UTIME_OMIT: -2 };
const { AT_FDCWD, AT_SYMLINK_NOFOLLOW, UTIME_NOW, UTIME_OMIT } = process.platform === 'darwin' ? DARWIN : linux;

const utimensat = bind('int utimensat(int, const void *, const void *, int)');
const futimens = bind('int futimens(int, const void *)');
const slot = stringSlot();
const times = Buffer.alloc(32);

function putTime(time: NewTime, at: number): void {
  const [seconds, nanoseconds] = typeof time === 'bigint' ? toTimespec(time) : [0n, time ? UTIME_NOW : UTIME_OMIT];
  times.writeBigInt64LE(seconds, at);
  times.writeBigInt64LE(BigInt(nanoseconds), at + 8);
}

/** `target` is a descriptor, or a path whose last symlink is followed only if `follow` is set. */
export function setTimes(target: string | number, atime: NewTime, mtime: NewTime, follow = false): void {
  putTime(atime, 0);
  putTime(mtime, 16);
  if (typeof target === 'number') check(futimens(target, times));
  else check(utimensat(AT_FDCWD, slot(target), times, follow ? 0 : AT_SYMLINK_NOFOLLOW));
}
