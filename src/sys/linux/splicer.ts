/** Sending a file's cached bytes to /dev/fuse through a pipe, which spares the copy into this process. */
import fs from 'node:fs';
import { addressOf, bind, pageSize } from '../libc.js';
import { O_CLOEXEC, SYS } from './abi.js';

const pipe2 = bind('int pipe2(void *, int)');
const fcntl = bind('int fcntl(int, int, int)');
const write = bind('long write(int, const void *, size_t)');
const splice = bind('long splice(int, void *, int, void *, size_t, unsigned int)');
const preadv2 = bind('long syscall(long, long, const void *, long, long, long, long)');
const cachestat = bind('long syscall(long, long, const void *, void *, long)');

/** It has this number on every processor, from Linux 6.5 on. */
const SYS_CACHESTAT = 451;
const F_SETPIPE_SZ = 1031;
const SPLICE_F_NONBLOCK = 2;
const RWF_NOWAIT = 8;
/** The most that a pipe may hold without privileges. The header takes a page of it, so a read can be only half as large. */
const PIPE_SIZE = 1 << 20;
export const LARGEST_SPLICE = PIPE_SIZE / 2;
/** Below this, the copy costs less than the further calls. */
const SMALLEST = 64 << 10;

const range = Buffer.alloc(16);
const counts = Buffer.alloc(40);
const lastByte = Buffer.alloc(1);
const iovec = Buffer.alloc(16);

/** A splice would wait for the disk. Pages that are still being read count as cached, and the last is read last. */
function isCached(fd: number, offset: number, size: number): boolean {
  range.writeBigUInt64LE(BigInt(offset));
  range.writeUInt32LE(size, 8);
  if (cachestat(SYS_CACHESTAT, fd, range, counts, 0) < 0 || counts.readUInt32LE() * pageSize() < size) return false;
  iovec.writeBigUInt64LE(addressOf(lastByte));
  iovec.writeUInt32LE(1, 8);
  return preadv2(SYS.preadv2, fd, iovec, 1, offset + size - 1, 0, RWF_NOWAIT) === 1;
}

interface Pipe {
  readonly exit: number;
  readonly entry: number;
  /** False where the user's pipes hold too much already. */
  readonly isLarge: boolean;
}

function openPipe(): Pipe | undefined {
  const ends = Buffer.alloc(8);
  if (pipe2(ends, O_CLOEXEC | fs.constants.O_NONBLOCK) < 0) return undefined;
  const [exit, entry] = [ends.readInt32LE(), ends.readInt32LE(4)];
  return { exit, entry, isLarge: fcntl(entry, F_SETPIPE_SZ, PIPE_SIZE) >= 0 };
}

export class Splicer {
  private pipe?: Pipe;

  /** Writes `header` and exactly `size` bytes of `fd` to `device` as one message, or gives false. */
  send(device: number, header: Buffer, fd: number, offset: number, size: number): boolean {
    if (size < SMALLEST || size > LARGEST_SPLICE || !isCached(fd, offset, size)) return false;
    const pipe = (this.pipe ??= openPipe());
    if (!pipe?.isLarge) return false;
    const whole = header.length + size;
    const sent =
      write(pipe.entry, header, header.length) === header.length &&
      // `range` still begins with the offset.
      splice(fd, range, pipe.entry, null, size, SPLICE_F_NONBLOCK) === size &&
      splice(pipe.exit, null, device, null, whole, SPLICE_F_NONBLOCK) === whole;
    if (sent) return true;
    // The file has just shrunk, or the request has gone. What is left in the pipe must reach nobody.
    for (const end of [pipe.exit, pipe.entry]) fs.closeSync(end);
    this.pipe = undefined;
    return false;
  }
}
