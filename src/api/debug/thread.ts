/** The program's end of `debug: true`: a thread with a link of its own, which a blocked event loop does not hold up. */
import { Worker } from 'node:worker_threads';
import type { Hello } from '../../attach/protocol.js';

export interface DebugSettings {
  readonly mountpoint: string;
  readonly debugFor: Hello['debugFor'];
}

export class DebugThread {
  /** Resolves after its first try to link. */
  readonly tried: Promise<unknown>;
  private readonly worker: Worker;

  constructor(settings: DebugSettings, failed: (error: unknown) => void) {
    // Agents that the program preloads have no business in it.
    const worker = (this.worker = new Worker(new URL('worker.js', import.meta.url), {
      workerData: settings,
      execArgv: [],
      env: {},
      name: 'livefs',
    }));
    this.tried = new Promise((resolve) => worker.once('message', resolve).once('exit', resolve));
    // It measures the event loop's delay by the time that an echo takes.
    worker.on('message', (message) => worker.postMessage(message));
    worker.on('error', failed);
    worker.unref();
  }

  async stop(): Promise<void> {
    await this.worker.terminate();
  }
}
