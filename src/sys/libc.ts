/** The bridge to the C library. Functions are bound on first use, so one that a platform lacks costs nothing. */
import koffi from 'koffi';
import { codeOfErrno, SystemError, type ErrorCode } from './errno.js';

export type Argument = number | bigint | Uint8Array | string | null;

// koffi refuses offloaded calls past this many, and this is the most that it allows.
koffi.config({ ...koffi.config(), max_async_calls: 4096, resident_async_pools: 2 });
const libc = koffi.load(process.platform === 'darwin' ? '/usr/lib/libSystem.B.dylib' : null);

export interface CFunction {
  /** Gives the raw result: negative on failure, with the cause in `lastError()`. */
  (...args: Argument[]): number;
  /** Calls it on the thread pool, and rejects on failure. Buffers must be left alone until then. */
  offload(...args: Argument[]): Promise<number>;
}

export function bind(prototype: string): CFunction {
  let native: ReturnType<typeof libc.func> | undefined;
  const call = (...args: Argument[]) => (native ??= libc.func(prototype))(...args) as number;
  call.offload = (...args: Argument[]) =>
    new Promise<number>((resolve, reject) => {
      (native ??= libc.func(prototype)).async(...args, (error: Error | null, result: number) => {
        if (error) reject(error);
        else if (result < 0) reject(new SystemError(lastError()));
        else resolve(result);
      });
    });
  return call;
}

export const pageSize = bind('int getpagesize()');
export const setsid = bind('int setsid()');

export function lastError(): ErrorCode {
  return codeOfErrno(koffi.errno());
}

export function check(result: number): number {
  if (result < 0) throw new SystemError(lastError());
  return result;
}

/** Up to this length, a loop copies a name sooner than a call into Node. */
const SHORT_NAME = 64;

/** Makes a converter from byte strings to C strings. Each result is good until its next use. */
export function stringSlot(): (name: string) => Buffer {
  let slot = Buffer.alloc(4096);
  return (name) => {
    if (name.length >= slot.length) slot = Buffer.alloc(name.length * 2);
    if (name.length > SHORT_NAME) slot.write(name, 'latin1');
    else for (let at = 0; at < name.length; at++) slot[at] = name.charCodeAt(at);
    slot[name.length] = 0;
    return slot;
  };
}

/** Where a buffer from `Buffer.alloc` lies, for structures that hold pointers. */
export function addressOf(buffer: Buffer): bigint {
  return koffi.address(buffer);
}

/** The int at an address that C code has handed over. */
export function readInt(address: bigint): number {
  return koffi.decode.int(address);
}

export function readLong(address: bigint): bigint {
  return BigInt(koffi.decode.int64(address));
}

/** A C function pointer that runs `action` on this thread, from whichever thread it is called. It is never freed. */
export function callbackFor(prototype: string, action: (...args: never[]) => number): bigint {
  return koffi.register(action, koffi.pointer(koffi.proto(prototype)));
}

/**
 * Calls `ready` whenever `fd` is readable or has failed, until the result is closed. Keep the
 * result: once collected, it stops. Promises settled in `ready` do not run until the loop's next
 * callback, since koffi opens no callback scope.
 */
export function watchReadable(fd: number, ready: () => void): { close(): void; unref(): void } {
  return koffi.node.poll(fd, { readable: true }, ready);
}

/** Memory that C code has mapped, as a buffer. Nothing frees it. */
export function bufferAt(address: bigint, length: number): Buffer<ArrayBuffer> {
  return Buffer.from(koffi.view(address, length));
}
