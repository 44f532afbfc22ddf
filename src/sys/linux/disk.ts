import fs from 'node:fs';
import { using, type Disk, type Folder } from '../disk.js';
import { copyByReading, readOffThread } from '../io.js';
import { addressOf, bind, check, lastError, stringSlot } from '../libc.js';
import { makeRoom } from '../room.js';
import { pooled, routable, routes } from '../routes.js';
import { O_CLOEXEC, O_PATH, SYS } from './abi.js';
import { fdOf, LinuxRef, OpenRef } from './file-ref.js';
import { actAs } from './identity.js';
import { END_OF_FILE, findRangeLock } from './locks.js';

const openat2 = bind('long syscall(long, long, const void *, const void *, long)');
const preadv2 = bind('long syscall(long, long, const void *, long, long, long, long)');
const copyFileRange = bind('long copy_file_range(int, void *, int, void *, size_t, int)');
const fallocate = bind('int fallocate(int, int, int64_t, int64_t)');
const lseek = bind('int64_t lseek(int, int64_t, int)');

const RESOLVE_NO_SYMLINKS = 4n;
const RWF_NOWAIT = 8;
const WHENCE = { data: 3, hole: 4 };
const COPY_STEP = 16 << 20;

const slot = stringSlot();
const { O_DIRECTORY, O_NOFOLLOW } = fs.constants;
const how = (flags: number) =>
  new Uint8Array(BigUint64Array.of(BigInt(O_PATH | O_CLOEXEC | O_NOFOLLOW | flags), 0n, RESOLVE_NO_SYMLINKS).buffer);
const [TO_LOOK, TO_ENTER] = [how(0), how(O_DIRECTORY)];
const iovec = new BigUint64Array(new ArrayBuffer(16));
const iovecBytes = new Uint8Array(iovec.buffer);

/** A name at a time, for kernels before 5.6 and for paths longer than PATH_MAX. */
function walk(top: number, path: string, entering: boolean): Folder {
  let ref = new LinuxRef(top, false);
  const names = path.split('/');
  for (const [at, name] of names.entries()) {
    const flags = O_PATH | (entering || at < names.length - 1 ? O_DIRECTORY : 0);
    ref = using(ref, (parent) => new LinuxRef(parent.open(name, flags), true));
  }
  return ref;
}

export const linuxDisk: Disk = {
  copiesMetadata: true,
  worksByDescriptor: true,
  actAs,
  hasRangeLocks: (fd) => findRangeLock(fd, { type: 'write', start: 0n, end: END_OF_FILE }) !== undefined,

  top: (path) => new LinuxRef(fs.openSync(path, O_PATH | O_DIRECTORY), true),
  ref: (fd) => new OpenRef(fd, false),

  reach(top, path, entering = false) {
    const fd = fdOf(top);
    if (path === '') return new LinuxRef(fd, false);
    const opened = openat2(SYS.openat2, fd, slot(path), entering ? TO_ENTER : TO_LOOK, TO_LOOK.length);
    // Container sandboxes answer EPERM to calls that they do not know.
    if (opened < 0 && ['ENOSYS', 'EPERM', 'ENAMETOOLONG'].includes(lastError())) return walk(fd, path, entering);
    return new LinuxRef(check(opened), true);
  },

  read(fd, size, offset, scratch) {
    let done = 0;
    while (done < size) {
      iovec[0] = addressOf(scratch) + BigInt(done);
      iovec[1] = BigInt(size - done);
      const count = preadv2(SYS.preadv2, fd, iovecBytes, 1, offset + done, 0, RWF_NOWAIT);
      // Linux 5.9 and 5.10 can answer 0 before the end, so an ordinary read confirms it.
      if (count === 0) return scratch.subarray(0, done + fs.readSync(fd, scratch, done, size - done, offset + done));
      if (count < 0) return readOffThread(fd, size, offset);
      done += count;
    }
    return scratch.subarray(0, done);
  },

  async copy(from, fromOffset, to, toOffset, length) {
    let done = 0;
    makeRoom(length, { file: new OpenRef(to, false), offset: toOffset });
    while (done < length) {
      const at = (offset: number) => new Uint8Array(BigInt64Array.of(BigInt(offset + done)).buffer);
      const [source, target] = [at(fromOffset), at(toOffset)];
      const step = () => copyFileRange.offload(from, source, to, target, Math.min(length - done, COPY_STEP), 0);
      const count = await ((routes.get(from) ?? routes.get(to))?.later(step) ?? step()).catch(() => 0);
      // Plain reads and writes cross filesystems, and meet any real error again.
      if (count === 0) return done + (await copyByReading(from, fromOffset + done, to, toOffset + done, length - done));
      done += count;
    }
    return done;
  },

  allocate: pooled(async (fd, mode: number, offset: number, length: number) => {
    await fallocate.offload(fd, mode, offset, length);
  }),

  seek: routable('seek', (fd, offset: number, to: 'data' | 'hole') => check(lseek(fd, offset, WHENCE[to]))),
};
