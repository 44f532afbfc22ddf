/** fuse-napi, the descendant of fuse-native on libfuse 3. */
import { promisify } from 'node:util';
import { fromTimespec, toTimespec } from '../../sys/time.js';
import type { Attr, AttrChange } from '../../vfs/types.js';
import { statfsFields, type Binding, type Callback } from './binding.js';

/** Only Linux has the /proc that makes a caller's pid useful. */
export const NAPI_CAPABILITIES: Binding['capabilities'] = {
  linux: ['exact-times', 'single-times', 'caller-pid'],
  darwin: ['exact-times', 'single-times'],
};
/** The most it allows. Each waiting read holds one. */
const WORKERS = 64;

interface Timespec {
  readonly seconds: number | bigint;
  readonly nanoseconds: number;
}

export declare class Fuse {
  static UTIME_NOW: number;
  static UTIME_OMIT: number;
  constructor(mountpoint: string, operations: object, options: object);
  mount(done: (error?: Error | null) => void): void;
  context(): { pid: number } | null;
}

function stat(attr: Attr): object {
  const timespec = (time: bigint): Timespec => {
    const [seconds, nanoseconds] = toTimespec(time);
    return { seconds, nanoseconds };
  };
  const { mode, uid, gid, size, nlink, ino, rdev, blocks } = attr;
  return {
    mode,
    uid,
    gid,
    size,
    nlink,
    ino,
    rdev,
    blocks,
    atime: timespec(attr.atime),
    mtime: timespec(attr.mtime),
    ctime: timespec(attr.ctime),
  };
}

export function napiBinding(Base: NapiFuse): Binding {
  const timeOf = ({ seconds, nanoseconds }: Timespec): AttrChange['mtime'] =>
    nanoseconds === Base.UTIME_OMIT
      ? undefined
      : nanoseconds === Base.UTIME_NOW
        ? 'now'
        : fromTimespec(BigInt(seconds), nanoseconds);

  const create: Binding['create'] = (
    mountpoint,
    { create: createWithFlags, utimens, getxattr, read, write, ...rest },
    mountOptions,
  ) => {
    const counting =
      (transfer: typeof read) =>
      (path: string, fd: number, buffer: Buffer, size: number, offset: number | bigint, done: Callback) =>
        transfer(path, fd, buffer, size, Number(offset), (code: number, count = 0) => done(code < 0 ? code : count));
    const operations = {
      ...rest,
      createWithFlags,
      read: counting(read),
      write: counting(write),
      utimensWithTimespec: (path: string, atime: Timespec, mtime: Timespec, done: Callback) =>
        utimens(path, timeOf(atime), timeOf(mtime), done),
      getxattr: (path: string, name: string, position: number, done: Callback) =>
        getxattr(path, name, (code: number, value?: Buffer) => done(code, value?.subarray(position))),
    };
    class WithOptions extends Base {
      _fuseOptions(): string {
        return `-o${mountOptions.join()}`;
      }
    }
    const fuse = new WithOptions(mountpoint, operations, { timeout: false, directIo: true, maxConcurrency: WORKERS });
    return { mount: promisify(fuse.mount.bind(fuse)), callerPid: () => fuse.context()?.pid ?? 0 };
  };
  return { name: 'fuse-napi', capabilities: NAPI_CAPABILITIES, stat, statfs: statfsFields, create };
}

export type NapiFuse = typeof Fuse;
