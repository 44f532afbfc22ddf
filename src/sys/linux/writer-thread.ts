/**
 * A thread for writes to /dev/fuse that wait for a kernel lock. The holder of that lock may be waiting
 * for an answer that needs the thread pool, so such a write must never take a thread from the pool.
 */
import { Worker } from 'node:worker_threads';

const IDLE_MS = 10_000;

/** Each message starts with its length. The kernel takes one in each write. */
export function splitMessages(bytes: Uint8Array): Buffer[] {
  const all = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const messages: Buffer[] = [];
  for (let at = 0; at < all.length;) messages.push(all.subarray(at, (at += Math.max(all.readUInt32LE(at), 4))));
  return messages;
}

/** The kernel refuses a notification about something that it has forgotten, which is as good as done. */
const SCRIPT = `
  const { parentPort, workerData: fd } = require('node:worker_threads');
  parentPort.on('message', (bytes) => {
    for (const message of (${splitMessages.toString()})(bytes))
      try { require('node:fs').writeSync(fd, message); } catch {}
    parentPort.postMessage(0);
  });`;

export class WriterThread {
  private worker?: Worker;
  private idle?: NodeJS.Timeout;
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly fd: number) {}

  /** Writes go out in order. The thread starts with the first, and ends when it has been idle for a while. */
  write(bytes: Buffer): Promise<void> {
    clearTimeout(this.idle);
    (this.worker ??= this.start()).postMessage(new Uint8Array(bytes));
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  private start(): Worker {
    const worker = new Worker(SCRIPT, { eval: true, workerData: this.fd, env: {}, execArgv: [] });
    const end = () => {
      if (this.worker !== worker) return;
      this.worker = undefined;
      for (const done of this.waiting.splice(0)) done();
      void worker.terminate();
    };
    worker.on('error', end).on('message', () => {
      this.waiting.shift()?.();
      if (this.waiting.length === 0) this.idle = setTimeout(end, IDLE_MS).unref();
    });
    return worker;
  }
}
