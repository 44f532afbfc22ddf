/** Searching a file for line endings, a block at a time, without holding up other requests. */
import { readFileSync } from 'node:fs';
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { beneath } from '../sys/covered.js';
import type { Disk } from '../sys/disk.js';
import { fail } from '../vfs/errors.js';
import type { Caller } from '../vfs/types.js';
import type { TextFormat } from './format.js';

/** Small enough to stay in the processor's cache between being read and being counted. */
export const SCAN_BLOCK = 256 << 10;
const NARROW_TO = 2048;
const SLICE_MS = 1;

type Count = (at: number, end: number, needle: number) => number;

/** The little of WebAssembly that is used here. Node's type declarations leave it out. */
declare const WebAssembly: {
  Module: new (code: Uint8Array) => object;
  Instance: new (module: object) => { exports: { memory: { buffer: ArrayBuffer }; count8: Count; count16: Count } };
};

let loaded: { block: Buffer; count8: Count; count16: Count } | undefined;

function vectorCode(): NonNullable<typeof loaded> {
  if (loaded) return loaded;
  const { exports } = new WebAssembly.Instance(
    new WebAssembly.Module(readFileSync(beneath(fileURLToPath(new URL('count.wasm', import.meta.url))))),
  );
  return (loaded = { block: Buffer.from(exports.memory.buffer), count8: exports.count8, count16: exports.count16 });
}

export const scanTotals = { bytes: 0 };

/** A block of a file. It is good only until the visitor that was given it returns. */
export class Block {
  constructor(
    readonly position: number,
    readonly length: number,
    private readonly format: TextFormat,
  ) {}

  count(from = 0, to = this.length): number {
    const { encoding, ending } = this.format;
    const { count8, count16 } = vectorCode();
    return encoding === 'bytes'
      ? count8(from, to, ending)
      : count16(from, to & ~1, encoding === 'utf-16le' ? ending : ending << 8);
  }

  /** The file offset just past the block's nth ending, which must be there. */
  after(nth: number): number {
    let at = 0;
    for (const step of [NARROW_TO, this.format.unit]) {
      for (
        let found = 0;
        at < this.length && (found = this.count(at, Math.min(at + step, this.length))) < nth;
        at += step
      )
        nth -= found;
    }
    return this.position + at + this.format.unit;
  }
}

export class Scanner {
  private interrupted = false;
  private sliceStart = performance.now();

  constructor(
    private readonly disk: Disk,
    readonly fd: number,
    readonly format: TextFormat,
    caller?: Caller,
  ) {
    caller?.onInterrupt(() => (this.interrupted = true));
  }

  /** Reads a block, which is short only at the end of the file, and gives what `visitor` makes of it. */
  async visit<T>(position: number, length: number, visitor: (block: Block) => T): Promise<T> {
    const { block } = vectorCode();
    await this.pace();
    let bytes = this.disk.read(this.fd, length, position, block);
    if (bytes instanceof Promise) (bytes = await bytes).copy(block);
    scanTotals.bytes += bytes.length;
    return visitor(new Block(position, bytes.length, this.format));
  }

  /** A copy of some bytes. */
  async read(position: number, length: number): Promise<Buffer> {
    await this.pace();
    return this.disk.read(this.fd, length, position, Buffer.allocUnsafeSlow(length));
  }

  private async pace(): Promise<void> {
    if (performance.now() - this.sliceStart > SLICE_MS) {
      await yieldToLoop();
      this.sliceStart = performance.now();
    }
    if (this.interrupted) fail('EINTR');
  }
}
