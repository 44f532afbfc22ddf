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

const timespec = (time: NewTime) =>
  (typeof time === 'bigint' ? toTimespec(time) : [0, time ? UTIME_NOW : UTIME_OMIT]).map(BigInt);

/** `target` is a descriptor, or a path whose last symlink is not followed. */
export function setTimes(target: string | number, atime: NewTime, mtime: NewTime): void {
  const times = new Uint8Array(BigInt64Array.of(...timespec(atime), ...timespec(mtime)).buffer);
  check(
    typeof target === 'number'
      ? futimens(target, times)
      : utimensat(AT_FDCWD, slot(target), times, AT_SYMLINK_NOFOLLOW),
  );
}
