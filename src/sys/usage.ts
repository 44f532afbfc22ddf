import { statfsSync, type PathLike } from 'node:fs';
import type { Usage } from './disk.js';
import { bind } from './libc.js';

const getloadavg = bind('int getloadavg(void *, int)');
const loads = Buffer.alloc(24);

/** Linux's magic numbers for NFS, CIFS, SMB2, 9p, Ceph and FUSE. */
const REMOTE = new Set([0x6969, 0xff534d42, 0xfe534d42, 0x01021997, 0x00c36400, 0x65735546]);

/** One system call, where `os.loadavg()` opens and parses a file. */
export function loadAverages(): number[] {
  getloadavg(loads, 3);
  return [0, 8, 16].map((at) => loads.readDoubleLE(at));
}

/** Some filesystems say "no limit" with the largest 64-bit number. */
const count = (value: number) => Math.min(value, Number.MAX_SAFE_INTEGER);

export function usageOf(path: PathLike): Usage {
  const { type, bsize, blocks, bfree, bavail, files, ffree } = statfsSync(path);
  return {
    blockSize: bsize,
    blocks: count(blocks),
    freeBlocks: count(bfree),
    availableBlocks: count(bavail),
    files: count(files),
    freeFiles: count(ffree),
    remote: process.platform === 'linux' && REMOTE.has(type >>> 0),
  };
}
