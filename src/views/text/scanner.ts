/** Searching text for line endings and records, a block at a time, without holding up other requests. */
import { readFileSync } from 'node:fs';
import { beneath } from '../../sys/covered.js';
import { installed } from '../../sys/installed.js';
import { after } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import { copyOf, type Bytes, type Pace } from './bytes.js';
import type { TextFormat } from './format.js';

/** Small enough to stay in the processor's cache between being read and being counted. */
export const SCAN_BLOCK = 256 << 10;
/** Searches start with a small read, since what they seek is usually near. */
export const FIRST_STEP = 4096;
/** A tally is a count times this, plus the state that the search goes on from. See `records` in count.wat. */
export const STATES = 32;
export const countOf = (tally: number): number => Math.floor(tally / STATES);
const MANY = 2 ** 30;

/** What count.wat exports. */
interface VectorCode {
  readonly memory: { buffer: ArrayBuffer };
  count8(at: number, end: number, byte: number): number;
  count16(at: number, end: number, unit: number): number;
  narrow(end: number, bigEndian: number): void;
  records(at: number, end: number, separator: number, state: number, nth: number): number;
}

/** The little of WebAssembly that is used here. Node's type declarations leave it out. */
declare const WebAssembly: {
  Module: new (code: Uint8Array) => object;
  Instance: new (module: object) => { exports: VectorCode };
};

let loaded: { code: VectorCode; memory: Buffer } | undefined;

function load(): NonNullable<typeof loaded> {
  const { exports } = new WebAssembly.Instance(
    new WebAssembly.Module(readFileSync(beneath(installed('views/count.wasm')))),
  );
  return { code: exports, memory: Buffer.from(exports.memory.buffer) };
}

export const scanTotals = { bytes: 0 };

/** A block of a file. It is good only until the visitor that was given it returns, and for lines or records, not both. */
export class Block {
  private narrowed = false;

  constructor(
    private readonly code: VectorCode,
    readonly position: number,
    readonly length: number,
    private readonly format: TextFormat,
  ) {}

  endings(from = 0, to = this.length): number {
    const { encoding, ending } = this.format;
    return encoding === 'bytes'
      ? this.code.count8(from, to, ending)
      : this.code.count16(from, to & ~1, encoding === 'utf-16le' ? ending : ending << 8);
  }

  /** The file offset just past the block's nth ending, which must be there. */
  afterEnding(nth: number): number {
    const { unit } = this.format;
    let [low, high] = [0, this.length & -unit];
    while (high - low > unit) {
      const middle = ((low + high) >> 1) & -unit;
      const found = this.endings(low, middle);
      if (found >= nth) high = middle;
      else {
        low = middle;
        nth -= found;
      }
    }
    return this.position + high;
  }

  /** Adds to a tally the records that start from `from`, a multiple of 128, up to `to`. */
  tallyRecords(separator: number, tally: number, from = 0, to = this.length): number {
    const state = tally % STATES;
    return tally - state + this.records(from, to, separator, state, MANY);
  }

  /** The file offset of the record that makes a tally's count `nth`, or the tally after this block if that is later. */
  findRecord(separator: number, tally: number, nth: number): { start: number } | { tally: number } {
    const state = tally % STATES;
    const found = this.records(0, this.length, separator, state, Math.min(nth - countOf(tally), MANY));
    return found < 0 ? { start: this.position + (-1 - found) * this.format.unit } : { tally: tally - state + found };
  }

  private records(from: number, to: number, separator: number, state: number, nth: number): number {
    const { encoding, unit } = this.format;
    if (unit === 2 && !this.narrowed) this.code.narrow(this.length, Number(encoding === 'utf-16be'));
    this.narrowed = true;
    return this.code.records(from / unit, Math.floor(to / unit), separator, state, nth);
  }
}

export class Scanner {
  constructor(
    readonly bytes: Bytes,
    readonly format: TextFormat,
    readonly pace: Pace,
  ) {}

  /** Reads a block, which is short only at the end of the file, and gives what `visitor` makes of it. */
  visit<T>(position: number, length: number, visitor: (block: Block) => T): Later<T> {
    const { code, memory } = (loaded ??= load());
    const paused = this.pace.step();
    if (paused) return after(paused, () => this.visit(position, length, visitor));
    return after(this.bytes.read(position, length, memory), (bytes) => {
      if (bytes.buffer !== memory.buffer) bytes.copy(memory);
      scanTotals.bytes += bytes.length;
      return visitor(new Block(code, position, bytes.length, this.format));
    });
  }

  /** Visits ever larger blocks from `position` on, until `visitor` finds something, or `end` or the file's end comes. */
  search<T>(
    position: number,
    end: number,
    visitor: (block: Block) => T | undefined,
    step = FIRST_STEP,
  ): Later<T | undefined> {
    let found: T | undefined;
    const look = (block: Block) => {
      found = visitor(block);
      position = found === undefined && block.length === step ? position + step : Infinity;
      step = Math.min(step * 2, SCAN_BLOCK);
    };
    const go = (): Later<T | undefined> => {
      while (position < end) {
        const visited = this.visit(position, Math.min(step, end - position), look);
        if (visited) return visited.then(go);
      }
      return found;
    };
    return go();
  }

  /** A copy of some bytes. */
  read(position: number, length: number): Later<Buffer> {
    return after(this.pace.step(), () => copyOf(this.bytes, position, length));
  }
}
