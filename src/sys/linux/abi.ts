/** Linux's numbers that Node does not export. Flags that differ by processor come from `fs.constants`. */
import { constants } from 'node:fs';

export const SYSCALLS = {
  x64: {
    getdents64: 217,
    setgroups: 116,
    capget: 125,
    capset: 126,
    renameat2: 316,
    statx: 332,
    mknodat: 259,
    preadv2: 327,
    tgkill: 234,
    openat2: 437,
  },
  arm64: {
    getdents64: 61,
    setgroups: 159,
    capget: 90,
    capset: 91,
    renameat2: 276,
    statx: 291,
    mknodat: 33,
    preadv2: 286,
    tgkill: 131,
    openat2: 437,
  },
};

/** The kernel driver runs only on processors whose numbers are listed. */
export const KNOWN_PROCESSOR = process.arch in SYSCALLS;
export const SYS = process.arch === 'arm64' ? SYSCALLS.arm64 : SYSCALLS.x64;

export const O_CLOEXEC = 0o2000000;
export const O_PATH = 0o10000000;
export const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

export const AT_FDCWD = -100;
export const AT_SYMLINK_NOFOLLOW = 0x100;
export const AT_REMOVEDIR = 0x200;
export const AT_EACCESS = 0x200;
export const AT_SYMLINK_FOLLOW = 0x400;
export const AT_NO_AUTOMOUNT = 0x800;
export const AT_EMPTY_PATH = 0x1000;

export const UTIME_NOW = (1 << 30) - 1;
export const UTIME_OMIT = (1 << 30) - 2;

export function u64At(view: DataView, at: number): number {
  const low = view.getUint32(at, true);
  const high = view.getUint32(at + 4, true);
  // A product would be a number on the heap, in every object that keeps it.
  return high === 0 ? low : low + high * 2 ** 32;
}
