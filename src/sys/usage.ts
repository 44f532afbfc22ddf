import { statfsSync, type PathLike } from 'node:fs';
import type { Usage } from './disk.js';

/** Linux's magic numbers for NFS, CIFS, SMB2, 9p, Ceph and FUSE. */
const REMOTE = new Set([0x6969, 0xff534d42, 0xfe534d42, 0x01021997, 0x00c36400, 0x65735546]);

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
