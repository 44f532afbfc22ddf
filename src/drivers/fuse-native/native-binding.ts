/**
 * fuse-native 2.2.6, with its faults worked round. Some of that reads the C structure that it keeps
 * for each request, which is why the package is pinned to this one version.
 */
import { promisify } from 'node:util';
import { errnoOfCode } from '../../sys/errno.js';
import { readInt } from '../../sys/libc.js';
import { takeOverUtimens } from '../../sys/linux/libfuse2.js';
import type { Attr, Usage } from '../../vfs/types.js';
import { statfsFields, type Binding, type Callback, type Handlers } from './binding.js';

export const NATIVE_CAPABILITIES: Binding['capabilities'] = {
  linux: ['inode-numbers', 'exact-times', 'single-times'],
  darwin: ['inode-numbers'],
};
export const NATIVE_VERSION = '2.2.6';
const LINUX = process.platform === 'linux';
/** Offsets in fuse_thread_locals_t. mode_t and dev_t are narrower on macOS. */
const LOCALS = { info: 48, mode: 80, atime: LINUX ? 104 : 96, mtime: LINUX ? 112 : 104 };
const LONGEST_MOUNTPOINT = 1023;
const U32 = 2 ** 32;

type Signal = (code: number, ...results: unknown[]) => void;

export declare class Fuse {
  constructor(mountpoint: string, operations: object, options: object);
  mount(done: (error?: Error | null) => void): void;
  _thread: Buffer;
  _makeHandlerArray(): ((locals: Buffer, ...args: unknown[]) => void)[];
  _op_getattr(signal: Signal, path: string): void;
}

function stat(attr: Attr): object {
  // Times before 1970 cannot be passed on.
  const ms = (time: bigint) => Math.max(Number(time / 1_000_000n), 0);
  const ino = Number(BigInt.asUintN(32, attr.ino ^ (attr.ino >> 32n))) || 1;
  return { ...attr, ino, atime: ms(attr.atime), mtime: ms(attr.mtime), ctime: ms(attr.ctime) };
}

/** The fields have 32 bits, so a large disk is counted in larger blocks. */
function statfs(usage: Usage): object {
  const scale = 2 ** Math.max(Math.ceil(Math.log2((usage.blocks + 1) / U32)), 0);
  return statfsFields({
    ...usage,
    blockSize: usage.blockSize * scale,
    blocks: usage.blocks / scale,
    freeBlocks: usage.freeBlocks / scale,
    availableBlocks: usage.availableBlocks / scale,
    files: Math.min(usage.files, U32 - 1),
    freeFiles: Math.min(usage.freeFiles, U32 - 1),
  });
}

/** Answers getxattr or listxattr. The package itself would cut the value short rather than say ERANGE. */
function answerSized(signal: Signal, into: Buffer, code: number, value: Buffer | undefined): void {
  if (code < 0 || !value) return signal(code, into.buffer);
  if (into.length > 0 && value.length > into.length) return signal(-errnoOfCode('ERANGE'), into.buffer);
  value.copy(into);
  signal(value.length, into.buffer);
}

export function nativeBinding(Base: NativeFuse): Binding {
  const create: Binding['create'] = (mountpoint, handlers: Handlers, mountOptions) => {
    if (Buffer.byteLength(mountpoint) > LONGEST_MOUNTPOINT)
      throw new Error(`fuse-native takes mountpoints of up to ${LONGEST_MOUNTPOINT} bytes; choose a shorter one`);
    let locals: Buffer = Buffer.alloc(0);
    let describe: ((path: string, done: Callback) => void) | undefined;
    const operations = {
      ...handlers,
      getattr: (path: string, done: Callback) => (describe ?? handlers.getattr)(path, done),
    };
    const unreadable = -errnoOfCode('ENOTSUP');

    class Patched extends Base {
      _fuseOptions(): string {
        return `-o${[...mountOptions, 'direct_io', 'use_ino', ...(LINUX ? ['big_writes', 'atomic_o_trunc'] : [])].join()}`;
      }

      override _makeHandlerArray() {
        return super._makeHandlerArray().map(
          (handler) =>
            (own: Buffer, ...args: unknown[]) =>
              handler((locals = own), ...args),
        );
      }

      /** The package would call getattr, without the descriptor. */
      _op_fgetattr(signal: Signal, path: string, fd: number): void {
        describe = (_path, done) => handlers.fgetattr(path, fd, done);
        this._op_getattr(signal, path);
        describe = undefined;
      }

      /** The package leaves out the flags, so `>> new` could not be told from `> new`. */
      _op_create(signal: Signal, path: string, mode: number): void {
        if (locals.readUInt16LE(LOCALS.mode) !== (mode & 0xffff)) return signal(unreadable);
        handlers.create(path, mode, readInt(locals.readBigUInt64LE(LOCALS.info)), signal);
      }

      /** The package passes atime twice. On Linux this is replaced altogether. */
      _op_utimens(signal: Signal, path: string, atimeLow: number): void {
        if (locals.readUInt32LE(LOCALS.atime) !== atimeLow) return signal(unreadable);
        const time = (at: number) => locals.readBigInt64LE(at) * 1_000_000n;
        handlers.utimens(path, time(LOCALS.atime), time(LOCALS.mtime), signal);
      }

      _op_getxattr(signal: Signal, path: string, name: string, into: Buffer, position: number): void {
        handlers.getxattr(path, name, (code: number, value?: Buffer) =>
          answerSized(signal, into, code, value?.subarray(position)),
        );
      }

      _op_listxattr(signal: Signal, path: string, into: Buffer): void {
        handlers.listxattr(path, (code: number, names?: string[]) =>
          answerSized(signal, into, code, names && Buffer.from(names.map((name) => `${name}\0`).join(''))),
        );
      }

      /** The C side takes its first argument for the count, as well as for the error. */
      _op_read(signal: Signal, path: string, fd: number, into: Buffer, size: number, low: number, high: number): void {
        handlers.read(path, fd, into, size, low + high * U32, (code: number, count = 0) =>
          signal(code < 0 ? code : count, 0, into.buffer),
        );
      }

      _op_write(signal: Signal, path: string, fd: number, data: Buffer, size: number, low: number, high: number): void {
        handlers.write(path, fd, data, size, low + high * U32, (code: number, count = 0) =>
          signal(code < 0 ? code : count, 0, data.buffer),
        );
      }
    }
    // Its own timeout would answer for us, and leave a commit to go on unseen.
    const fuse = new Patched(mountpoint, operations, { timeout: false });
    // This call cannot wait. One that has to is taken as done, and the getattr that follows it waits instead.
    const utimens = (path: string, atime: unknown, mtime: unknown) => {
      let outcome = 0;
      handlers.utimens(path, atime, mtime, (code: number) => (outcome = code));
      return outcome;
    };
    const mount = async () => {
      await promisify(fuse.mount.bind(fuse))();
      if (LINUX) takeOverUtimens(fuse._thread, utimens);
    };
    return { mount, callerPid: () => 0 };
  };
  return { name: 'fuse-native', capabilities: NATIVE_CAPABILITIES, stat, statfs, create };
}

export type NativeFuse = typeof Fuse;
