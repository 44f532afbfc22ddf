import type { Stat } from '../disk.js';
import { bind, check, lastError, stringSlot } from '../libc.js';
import { fromTimespec } from '../time.js';
import { AT_EMPTY_PATH, AT_NO_AUTOMOUNT, AT_SYMLINK_NOFOLLOW, SYS, u64At } from './abi.js';

const statx = bind('long syscall(long, long, const void *, long, long, void *)');

/** Unlike lstat, statx would mount whatever waits to be automounted at the name. */
const HOW = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_EMPTY_PATH;
const AT_STATX_FORCE_SYNC = 0x2000;
const BASIC_AND_BIRTH = 0xfff;
const STATX_BTIME = 0x800;
const STATX_ATTR_ENCRYPTED = 0x800;
/** Compressed, immutable, append-only and no-dump. */
const CHATTR_FLAGS = 0x4 | 0x10 | 0x20 | 0x40;

const result = Buffer.alloc(256);
const view = new DataView(result.buffer, result.byteOffset);
const slot = stringSlot();

const u32 = (at: number) => view.getUint32(at, true);
const time = (at: number) => fromTimespec(view.getBigInt64(at, true), u32(at + 8));

/** The kernel's 32-bit device number, as both FUSE and mknod take it. */
function device(at: number): number {
  const minor = u32(at + 4);
  return ((minor & 0xff) | (u32(at) << 8) | ((minor & ~0xff) << 12)) >>> 0;
}

/** An empty name means `fd` itself. Gives undefined when there is no such name. `afresh` passes by a share's cache. */
export function statAt(fd: number, name: string, afresh = false): Stat | undefined {
  const status = statx(SYS.statx, fd, slot(name), afresh ? HOW | AT_STATX_FORCE_SYNC : HOW, BASIC_AND_BIRTH, result);
  if (status < 0 && lastError() === 'ENOENT') return undefined;
  check(status);
  return {
    dev: device(136),
    ino: view.getBigUint64(32, true),
    mode: view.getUint16(28, true),
    nlink: u32(16),
    uid: u32(20),
    gid: u32(24),
    rdev: device(128),
    size: u64At(view, 40),
    blocks: u64At(view, 48),
    atime: time(64),
    mtime: time(112),
    ctime: time(96),
    birth: u32(0) & STATX_BTIME ? time(80) : 0n,
    flags: u32(8) & CHATTR_FLAGS,
    encrypted: (u32(8) & STATX_ATTR_ENCRYPTED) !== 0,
  };
}
