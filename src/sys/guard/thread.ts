/** The thread that makes one filesystem's calls, in order. The serving thread can wait for an answer, or go on. */
import { MessageChannel, receiveMessageOnPort, Worker, type MessagePort } from 'node:worker_threads';
import { SystemError, type ErrorCode } from '../errno.js';
import { installed } from '../installed.js';
import type { Ambient } from '../routes.js';
import type { Outcome } from './section.js';

export interface Job extends Ambient {
  readonly name: string;
  readonly args: unknown[];
}

export interface Answer {
  readonly value?: unknown;
  readonly code?: ErrorCode;
  readonly fault?: string;
}

export interface WorkerData {
  readonly port: MessagePort;
  /** How many jobs were sent, how many answers, and whether the thread has started. */
  readonly counts: Int32Array;
}

/** Sending a view would copy all the memory behind it. */
const detached = (arg: unknown) => (arg instanceof Uint8Array ? new Uint8Array(arg) : arg);

function outcomeOf({ value, code, fault }: Answer): Outcome {
  if (code) return { error: new SystemError(code) };
  if (fault !== undefined) return { error: new Error(fault) };
  return { value: value instanceof Uint8Array ? Buffer.from(value.buffer, value.byteOffset, value.length) : value };
}

export class CallThread {
  private readonly counts = new Int32Array(new SharedArrayBuffer(12));
  private readonly port: MessagePort;
  private readonly worker: Worker;
  private readonly pending: ((outcome: Outcome) => void)[] = [];
  private lastProgress = 0;
  private failure?: Error;

  constructor(private readonly idle: () => void) {
    const { port1, port2 } = new MessageChannel();
    const workerData: WorkerData = { port: port2, counts: this.counts };
    this.port = port1.on('message', (answer: Answer) => this.take(outcomeOf(answer)));
    this.worker = new Worker(installed('sys/guard/worker.js'), {
      workerData,
      transferList: [port2],
      env: {},
      execArgv: [],
      trackUnmanagedFds: false,
    }).on('error', (error) => {
      this.failure = error;
      while (this.busy) this.take({ error });
    });
    this.worker.unref();
  }

  get busy(): boolean {
    return this.pending.length > 0;
  }

  /** For how many milliseconds the present call has been under way. */
  get delay(): number {
    this.collect();
    if (Atomics.load(this.counts, 2) === 0) this.lastProgress = performance.now();
    return this.busy ? performance.now() - this.lastProgress : 0;
  }

  post(job: Job, done: (outcome: Outcome) => void): void {
    if (this.failure) return done({ error: this.failure });
    if (!this.busy) this.lastProgress = performance.now();
    this.pending.push(done);
    this.port.postMessage({ ...job, args: job.args.map(detached) });
    Atomics.add(this.counts, 0, 1);
    Atomics.notify(this.counts, 0);
  }

  /** Blocks until all is answered, and gives false if that takes longer than `ms`. */
  wait(ms: number): boolean {
    for (const end = performance.now() + ms; ;) {
      const answered = Atomics.load(this.counts, 1);
      this.collect();
      const left = end - performance.now();
      if (!this.busy || left <= 0) return !this.busy;
      Atomics.wait(this.counts, 1, answered, left);
    }
  }

  /** Call it when it is not busy. */
  end(): void {
    this.port.close();
    void this.worker.terminate();
  }

  private collect(): void {
    for (let got; this.busy && (got = receiveMessageOnPort(this.port));) this.take(outcomeOf(got.message as Answer));
  }

  private take(outcome: Outcome): void {
    this.lastProgress = performance.now();
    this.pending.shift()?.(outcome);
    if (!this.busy) this.idle();
  }
}
