import { checkpoint } from '../../vfs/checkpoint.js';
import { FsError } from '../../vfs/errors.js';
import type { Caller } from '../../vfs/types.js';
import { IN_HEADER } from './protocol.js';

/**
 * One request from the kernel. Offsets count from the end of the header. The body is good only
 * until the handler first waits, since the next request is read into the same buffer.
 */
export class Request implements Caller {
  readonly opcode: number;
  readonly unique: number;
  readonly nodeId: number;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  retry = false;
  /** Set where the call may wait without limit, so that even a routine signal must get through. */
  unbounded = false;
  replayed = false;
  noted?: unknown;
  /** Whether its handler has had to wait. */
  waited = false;
  private ownsBuffer = false;
  private interrupted = false;
  private cancel?: () => void;

  constructor(
    private buffer: Buffer,
    private readonly length: number,
  ) {
    this.opcode = this.u32(4 - IN_HEADER);
    this.unique = this.u64(8 - IN_HEADER);
    this.nodeId = this.u64(16 - IN_HEADER);
    this.uid = this.u32(24 - IN_HEADER);
    this.gid = this.u32(28 - IN_HEADER);
    this.pid = this.u32(32 - IN_HEADER);
  }

  /** One that an earlier server read. */
  static replay(bytes: Buffer): Request {
    return Object.assign(new Request(bytes, bytes.length), { replayed: true, ownsBuffer: true });
  }

  /** Until it has a copy, its bytes are found in the buffer that it was read into. */
  toRecord() {
    const { unique, retry, waited, noted } = this;
    return ['request', unique, this.ownsBuffer ? this.buffer : undefined, retry, waited, noted] as const;
  }

  note(progress: unknown): void {
    this.noted = progress;
    checkpoint.keep(this);
  }

  /** Makes the body good for as long as the request lasts. */
  copyBody(): void {
    if (!this.ownsBuffer) [this.buffer, this.ownsBuffer] = [Buffer.from(this.buffer.subarray(0, this.length)), true];
  }

  u32(at: number): number {
    return this.buffer.readUInt32LE(this.place(at, 4));
  }

  u64(at: number): number {
    const high = this.u32(at + 4);
    // A product would be a number on the heap, in every object that keeps it.
    return high === 0 ? this.u32(at) : this.u32(at) + high * 2 ** 32;
  }

  big(at: number): bigint {
    return this.buffer.readBigInt64LE(this.place(at, 8));
  }

  name(at: number): string {
    const start = this.place(at, 1);
    const end = this.buffer.indexOf(0, start);
    if (end < 0 || end >= this.length) throw new FsError('EINVAL');
    return this.buffer.toString('latin1', start, end);
  }

  /** Two names, one after the other. */
  names(at: number): [string, string] {
    const first = this.name(at);
    return [first, this.name(at + first.length + 1)];
  }

  bytes(at: number, size: number): Buffer {
    const start = this.place(at, size);
    return this.buffer.subarray(start, start + size);
  }

  onInterrupt(cancel: () => void): void {
    if (this.interrupted) queueMicrotask(cancel);
    else this.cancel = cancel;
  }

  interrupt(): void {
    this.interrupted = true;
    const { cancel } = this;
    this.cancel = undefined;
    cancel?.();
  }

  private place(at: number, size: number): number {
    if (IN_HEADER + at + size > this.length) throw new FsError('EINVAL');
    return IN_HEADER + at;
  }
}
