import { u64At } from '../../sys/linux/abi.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { FsError } from '../../vfs/errors.js';
import type { Caller } from '../../vfs/types.js';
import { IN_HEADER } from './protocol.js';

let last: { readonly buffer: Buffer; readonly view: DataView } | undefined;

/** V8 inlines a view's reads, unlike a Buffer's. Nearly all requests come in one buffer. */
function viewOf(buffer: Buffer): DataView {
  if (last?.buffer !== buffer) last = { buffer, view: new DataView(buffer.buffer, buffer.byteOffset, buffer.length) };
  return last.view;
}

/**
 * One request from the kernel. Offsets count from the end of the header. The body is good only
 * until the handler first waits, since the next request is read into the same buffer.
 * Marked by hand: most are never recorded, and the others are written whole when they are kept.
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
    const view = viewOf(buffer);
    this.opcode = view.getUint32(4, true);
    this.unique = u64At(view, 8);
    this.nodeId = u64At(view, 16);
    this.uid = view.getUint32(24, true);
    this.gid = view.getUint32(28, true);
    this.pid = view.getUint32(32, true);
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
    return viewOf(this.buffer).getUint32(this.place(at, 4), true);
  }

  u64(at: number): number {
    return u64At(viewOf(this.buffer), this.place(at, 8));
  }

  big(at: number): bigint {
    return viewOf(this.buffer).getBigInt64(this.place(at, 8), true);
  }

  name(at: number): string {
    const start = this.place(at, 1);
    const { buffer, length } = this;
    let end = start;
    while (end < length && buffer[end] !== 0) end++;
    if (end === length) throw new FsError('EINVAL');
    return buffer.toString('latin1', start, end);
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
