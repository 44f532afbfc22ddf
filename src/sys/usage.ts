import { statfsSync } from 'node:fs';
import type { Usage } from './disk.js';
import { bind, check } from './libc.js';
import { KNOWN_PROCESSOR } from './linux/abi.js';

const getloadavg = bind('int getloadavg(void *, int)');
const statfs = bind('int statfs(const void *, void *)');
const loads = Buffer.alloc(24);

/** Linux's magic numbers for NFS, CIFS, SMB2, 9p, Ceph and FUSE. */
const REMOTE = new Set([0x6969, 0xff534d42, 0xfe534d42, 0x01021997, 0x00c36400, 0x65735546]);

/** ext2 to ext4, XFS, Btrfs, F2FS, tmpfs and bcachefs. Others can change by a way that raises no event, as overlayfs does. */
const LOCAL = new Set([0xef53, 0x58465342, 0x9123683e, 0xf2f52010, 0x01021994, 0xca451a4e]);

/** ext4 and XFS. Btrfs's `fsync` passes over a file with no name, which a power cut then leaves empty under its new one. */
const SYNC_UNNAMED = new Set([0xef53, 0x58465342]);

/** What a mount without a source shows. */
export const NO_USAGE: Usage = {
  blockSize: 4096,
  blocks: 0,
  freeBlocks: 0,
  availableBlocks: 0,
  files: 0,
  freeFiles: 0,
  remote: false,
  syncsUnnamed: false,
};

/** One system call, where `os.loadavg()` opens and parses a file. */
export function loadAverages(): number[] {
  getloadavg(loads, 3);
  return [0, 8, 16].map((at) => loads.readDoubleLE(at));
}

/** Some filesystems say "no limit" with the largest 64-bit number. */
const count = (value: number) => Math.min(value, Number.MAX_SAFE_INTEGER);

/** Linux counts blocks in `frsize`, which Node leaves out. Its `bsize` is only the best size for a transfer. */
function linuxStatfs(path: string | Buffer) {
  const result = Buffer.alloc(120);
  check(statfs(Buffer.concat([Buffer.from(path), Buffer.of(0)]), result));
  const field = (index: number) => Number(result.readBigUInt64LE(index * 8));
  return {
    type: result.readUInt32LE(0),
    bsize: field(9) || field(1),
    blocks: field(2),
    bfree: field(3),
    bavail: field(4),
    files: field(5),
    ffree: field(6),
  };
}

/** Whether inotify tells of all changes on a filesystem. */
export const reportsAllChanges = (path: string): boolean => LOCAL.has(linuxStatfs(path).type);

export function usageOf(path: string | Buffer): Usage {
  const usage = process.platform === 'linux' && KNOWN_PROCESSOR ? linuxStatfs(path) : statfsSync(path);
  const { type, bsize, blocks, bfree, bavail, files, ffree } = usage;
  return {
    blockSize: bsize,
    blocks: count(blocks),
    freeBlocks: count(bfree),
    availableBlocks: count(bavail),
    files: count(files),
    freeFiles: count(ffree),
    remote: process.platform === 'linux' && REMOTE.has(type >>> 0),
    syncsUnnamed: process.platform === 'linux' && SYNC_UNNAMED.has(type >>> 0),
  };
}
