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

export function usageOf(path: PathLike): Usage {
  const { type, bsize, blocks, bfree, bavail, files, ffree } = statfsSync(path);
  return {
    blockSize: bsize,
    blocks,
    freeBlocks: bfree,
    availableBlocks: bavail,
    files,
    freeFiles: ffree,
    remote: process.platform === 'linux' && REMOTE.has(type >>> 0),
  };
}
