/**
 * libfuse 2.9 silently drops a change of one time alone, which is how tar sets mtime, unless the
 * filesystem says that it understands UTIME_OMIT. fuse-native neither says so nor understands it.
 * So both are set in the running library: the flag, and a utimens of our own.
 */
import fs from 'node:fs';
import type { NewTime } from '../disk.js';
import { addressOf, callbackFor, readLong } from '../libc.js';
import { fromTimespec } from '../time.js';
import { UTIME_NOW, UTIME_OMIT } from './abi.js';

/** Offsets on 64-bit Linux: in fuse-native's fuse_thread_t, in libfuse's fuse_fs, and from `fs` in its fuse. */
const THREAD = { fuse: 368 };
const FS = { utimens: 288n, userData: 368n };
const FROM_FS_TO_OMIT_OK = 12n;
const FUSE_SIZE = 512n;

function timeAt(address: bigint): NewTime {
  const nanoseconds = Number(readLong(address + 8n));
  return nanoseconds === UTIME_OMIT
    ? undefined
    : nanoseconds === UTIME_NOW
      ? 'now'
      : fromTimespec(readLong(address), nanoseconds);
}

/** Changes nothing, and throws, unless the structures are where they should be. `utimens` gives a negative errno or 0. */
export function takeOverUtimens(
  thread: Buffer,
  utimens: (path: string, atime: NewTime, mtime: NewTime) => number,
): void {
  // Through this file, a wrong address is an error and not a crash.
  const memory = fs.openSync('/proc/self/mem', 'r+');
  const word = Buffer.alloc(8);
  const peek = (address: bigint) => {
    try {
      return fs.readSync(memory, word, 0, 8, address) === 8 ? word.readBigUInt64LE() : 0n;
    } catch {
      return 0n;
    }
  };
  const poke = (address: bigint, value: bigint, size: number) => {
    word.writeBigUInt64LE(value);
    fs.writeSync(memory, word, 0, size, Number(address));
  };
  try {
    const fuse = thread.readBigUInt64LE(THREAD.fuse);
    let slot = fuse;
    // The fuse_fs has fuse-native's own structure as its user data. Another pointer can lead there by chance, as the
    // heap happens to lie, so it must also have a utimens, and the two flags behind it must be unset.
    const leadsToFs = (at: bigint) =>
      peek(peek(at) + FS.userData) === addressOf(thread) && peek(peek(at) + FS.utimens) !== 0n && peek(at + 8n) === 0n;
    while (slot < fuse + FUSE_SIZE && !leadsToFs(slot)) slot += 8n;
    if (slot === fuse + FUSE_SIZE)
      throw new Error('this libfuse would lose modification times; use the kernel driver, or install fuse-napi');
    const callback = callbackFor('int (const char *, uintptr_t)', (path: string, times: number | bigint) =>
      utimens(path, timeAt(BigInt(times)), timeAt(BigInt(times) + 16n)),
    );
    poke(peek(slot) + FS.utimens, callback, 8);
    poke(slot + FROM_FS_TO_OMIT_OK, 1n, 4);
  } finally {
    fs.closeSync(memory);
  }
}
