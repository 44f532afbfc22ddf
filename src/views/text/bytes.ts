import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { fail } from '../../vfs/errors.js';
import type { Caller, Later } from '../../vfs/types.js';

/** Reading a stats file takes four requests, and each can wait this long. */
const SLICE_MS = 0.4;

/** Bytes that can be read anywhere: a file's own, or those that it unpacks to. */
export interface Bytes {
  /** Short only at the end. The bytes may come in `into`, which is large enough, or in a new buffer. */
  read(position: number, length: number, into: Buffer): Later<Buffer>;
  /** Passes the hole of a sparse file that `position` is in, if any. Past the last data it gives Infinity. */
  dataFrom?(position: number): Later<number>;
}

export const copyOf = (bytes: Bytes, position: number, length: number): Later<Buffer> =>
  bytes.read(position, length, Buffer.allocUnsafe(length));

/** Keeps one request's long work from holding up the others, and ends it at a signal. */
export class Pace {
  private interrupted = false;
  private sliceStart = performance.now();

  constructor(private readonly caller?: Caller) {}

  /** Call it between pieces of work. */
  step(): Later<void> {
    if (performance.now() - this.sliceStart <= SLICE_MS) return undefined;
    this.caller?.onInterrupt(() => (this.interrupted = true));
    return yieldToLoop().then(() => {
      if (this.interrupted) fail('EINTR');
      this.sliceStart = performance.now();
    });
  }
}
