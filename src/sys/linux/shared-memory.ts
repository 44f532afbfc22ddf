/** Memory that outlives this process for as long as anyone has its descriptor. A store to it needs no system call. */
import fs from 'node:fs';
import { SystemError } from '../errno.js';
import { addressOf, bind, bufferAt, check, lastError } from '../libc.js';

const memfdCreate = bind('int memfd_create(const char *, int)');
const mmap = bind('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
const madvise = bind('int madvise(void *, size_t, int)');

const [MFD_CLOEXEC, READ_AND_WRITE, MAP_SHARED] = [1, 3, 1];
const [MADV_REMOVE, MADV_DONTFORK] = [9, 10];

/** A multiple of every page size. */
export const ALIGNMENT = 64 << 10;

export class SharedMemory {
  constructor(readonly fd: number) {}

  static create(name: string): SharedMemory {
    return new SharedMemory(check(memfdCreate(name, MFD_CLOEXEC)));
  }

  get size(): number {
    return fs.fstatSync(this.fd).size;
  }

  /** Only the pages that are used take memory. */
  map(offset: number, length: number): Buffer<ArrayBuffer> {
    if (this.size < offset + length) fs.ftruncateSync(this.fd, offset + length);
    const address = BigInt(mmap(null, length, READ_AND_WRITE, MAP_SHARED, this.fd, offset));
    if (address === -1n) throw new SystemError(lastError());
    madvise(address, length, MADV_DONTFORK);
    return bufferAt(address, length);
  }

  /** Gives the memory of mapped bytes back. They read as zeros afterwards. */
  free(mapped: Buffer): void {
    madvise(addressOf(mapped), mapped.length, MADV_REMOVE);
  }

  /** A copy. */
  read(offset: number, length: number): Buffer {
    const bytes = Buffer.alloc(length);
    fs.readSync(this.fd, bytes, 0, length, offset);
    return bytes;
  }
}
