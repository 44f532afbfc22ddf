/** The numbers of the FUSE wire protocol, from Linux's include/uapi/linux/fuse.h. */

export const MAJOR = 7;
/** 7.40 brought kernel passthrough. */
export const MINOR = 40;
/** Linux 4.20. From here on, no structure that livefs uses changes size unasked. */
export const OLDEST_MINOR = 28;

export const ROOT_ID = 1;
export const IN_HEADER = 40;
export const OUT_HEADER = 16;
export const ENTRY_OUT = 128;
export const MAX_TRANSFER = 1 << 20;
/** Requests have even numbers, and an interrupt has the next. */
export const INTERRUPT_BIT = 1;

export const OPCODES = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  flush: 25,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  fsyncdir: 30,
  getlk: 31,
  setlk: 32,
  setlkw: 33,
  access: 34,
  create: 35,
  interrupt: 36,
  destroy: 38,
  poll: 40,
  batch_forget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  lseek: 46,
} as const;

/** With those that came after the oldest headers that a test checks the others against. */
export const ALL_OPCODES = { ...OPCODES, statx: 52 } as const;

export type Operation = keyof typeof ALL_OPCODES;

export const opcodes = (...names: Operation[]): ReadonlySet<number> => new Set(names.map((name) => ALL_OPCODES[name]));

/** Bit numbers in INIT's `flags`, running on into `flags2`. */
export const INIT = {
  ASYNC_READ: 0,
  POSIX_LOCKS: 1,
  ATOMIC_O_TRUNC: 3,
  BIG_WRITES: 5,
  DONT_MASK: 6,
  FLOCK_LOCKS: 10,
  AUTO_INVAL_DATA: 12,
  DO_READDIRPLUS: 13,
  PARALLEL_DIROPS: 18,
  HANDLE_KILLPRIV: 19,
  POSIX_ACL: 20,
  MAX_PAGES: 22,
  HANDLE_KILLPRIV_V2: 28,
  INIT_EXT: 30,
  DIRECT_IO_ALLOW_MMAP: 36,
  PASSTHROUGH: 37,
} as const;

export const FOPEN = {
  DIRECT_IO: 1,
  KEEP_CACHE: 2,
  NONSEEKABLE: 4,
  CACHE_DIR: 8,
  STREAM: 16,
  NOFLUSH: 32,
  PASSTHROUGH: 128,
} as const;

export const FATTR = {
  MODE: 1,
  UID: 2,
  GID: 4,
  SIZE: 8,
  ATIME: 16,
  MTIME: 32,
  FH: 64,
  ATIME_NOW: 128,
  MTIME_NOW: 256,
} as const;

export const NOTIFY = { POLL: 1, INVAL_INODE: 2, INVAL_ENTRY: 3, STORE: 4 } as const;
export const EXPIRE_ONLY = 1;

export const STATX = { BASIC: 0x7ff, BTIME: 0x800 } as const;

export const GETATTR_FH = 1;
export const WRITE_CACHE = 1;
/** The same bit in a read's and a write's flags. */
export const HAS_LOCK_OWNER = 2;
export const LK_FLOCK = 1;
export const POLL_SCHEDULE_NOTIFY = 1;
export const FSYNC_DATA_ONLY = 1;
export const POLL = { IN: 0x41, PRI: 0x2, OUT: 0x104, ERR: 0x8 } as const;
