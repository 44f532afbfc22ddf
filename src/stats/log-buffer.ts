import { withSize } from '../vfs/attr.js';
import type { Attr, Handle, IoMode, Readiness } from '../vfs/types.js';
import type { MemoryFile } from './snapshot-handle.js';

const NEWLINE = 0x0a;

/** A call to indexOf for each would take 50 ms on a megabyte of empty lines. */
export function countLines(data: Buffer): number {
  let count = 0;
  for (let at = 0; at < data.length; at++) if (data[at] === NEWLINE) count++;
  return count;
}

/** The latest bytes of an endless log. Positions count from its very first byte, so they never move. */
export class LogBuffer {
  start = 0;
  end = 0;
  lines = 0;
  private buffer = Buffer.alloc(0);
  /** The position of the buffer's first byte. */
  private base = 0;

  constructor(
    private readonly limit: number,
    /** Whether it outlasts a restart. Otherwise its readers go on at the start of the new one. */
    readonly lasts = false,
  ) {}

  get memory(): number {
    return this.buffer.length;
  }

  /** How much more memory appending `size` bytes would take. */
  growthFor(size: number): number {
    const needed = this.end - this.base + size;
    return needed <= this.buffer.length ? 0 : Math.max(Math.min(needed * 2, this.limit * 2) - this.buffer.length, 0);
  }

  /** Makes room by dropping the oldest whole lines. */
  append(data: Buffer): void {
    this.lines += countLines(data);
    for (let at = 0; at < data.length; at += this.limit) this.appendPiece(data.subarray(at, at + this.limit));
  }

  /** Numbers its bytes as an earlier server did, whose readers are still there. */
  endAt(end: number): void {
    const shift = end - this.end;
    [this.start, this.base, this.end] = [this.start + shift, this.base + shift, end];
  }

  slice(position: number, size = Infinity): Buffer {
    return this.buffer.subarray(position - this.base, Math.min(position + size, this.end) - this.base);
  }

  private appendPiece(piece: Buffer): void {
    if (this.end - this.base + piece.length > this.buffer.length) {
      this.buffer = Buffer.concat([this.slice(this.start)], this.buffer.length + this.growthFor(piece.length));
      this.base = this.start;
    }
    this.end += piece.copy(this.buffer, this.end - this.base);
    const oldest = this.end - this.limit;
    if (oldest <= this.start) return;
    const ending = this.slice(oldest - 1, this.limit).indexOf(NEWLINE);
    this.start = oldest + Math.max(ending, 0);
  }
}

/**
 * A reader of a log. Its offset 0 is the oldest byte kept when it opened, and its size only grows
 * from there, which is what `tail -f` needs. One that falls behind skips to what is still kept.
 */
export class LogReader implements Handle {
  readonly io: IoMode = 'private';
  readonly grows = true;
  private origin: number;
  private readUpTo: number;

  constructor(
    readonly node: MemoryFile,
    private readonly log: LogBuffer,
  ) {
    this.origin = this.readUpTo = log.start;
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return withSize(this.node.getattr(), this.log.end - this.origin);
  }

  seekingEnd(): void {
    this.readUpTo = this.log.end;
  }

  read(size: number, offset: number): Buffer {
    this.origin = Math.max(this.origin, this.log.start - offset);
    const bytes = this.log.slice(this.origin + offset, size);
    this.readUpTo = this.origin + offset + bytes.length;
    return bytes;
  }

  poll(wake?: () => void): Readiness {
    this.node.changes.watch(this, wake);
    return { readable: this.readUpTo < this.log.end, changed: false };
  }

  progress(): unknown {
    return [this.origin, this.readUpTo];
  }

  resume(progress: unknown): void {
    const [origin, readUpTo] = progress as [number, number];
    const shift = this.log.lasts ? Math.min(this.log.end - readUpTo, 0) : this.log.start - readUpTo;
    [this.origin, this.readUpTo] = [origin + shift, readUpTo + shift];
  }

  release(): void {
    this.node.changes.unwatch(this);
  }
}
