/**
 * Threads for large writes within a caller's limits. Linux keeps credentials for each thread, and a job
 * on Node's pool is a single call, which cannot change them first.
 */
import { Worker } from 'node:worker_threads';
import { SystemError, type ErrorCode } from '../errno.js';
import { installed } from '../installed.js';
import { routes } from '../routes.js';
import type { Job } from './limited-worker.js';

/** Each takes memory for good, so one is started only when all are busy. */
let most = 4;

/** A server that took over may have its code by a path whose real form leads into its own mount. */
const AS_GIVEN = process.execArgv.filter((option) => option.startsWith('--preserve-symlinks'));

interface Task {
  readonly job: Job;
  readonly finish: (outcome: number | ErrorCode) => void;
}

class Thread {
  private readonly worker = new Worker(installed('sys/linux/limited-worker.js'), { env: {}, execArgv: AS_GIVEN });
  task?: Task;

  constructor() {
    this.worker.on('message', (outcome: number | ErrorCode) => this.finish(outcome));
    this.worker.on('error', () => {
      threads.delete(this);
      this.finish('EIO');
    });
  }

  start(task: Task): void {
    this.task = task;
    this.worker.ref();
    this.worker.postMessage(task.job, 'data' in task.job ? [task.job.data.buffer as ArrayBuffer] : []);
  }

  private finish(outcome: number | ErrorCode): void {
    this.task?.finish(outcome);
    this.task = undefined;
    this.worker.unref();
    startNext();
  }
}

const threads = new Set<Thread>();
const waiting: Task[] = [];

function startNext(): void {
  const idle = [...threads].find(({ task }) => !task);
  const task = idle || threads.size < most ? waiting.shift() : undefined;
  if (!task) return;
  const thread = idle ?? new Thread();
  threads.add(thread);
  thread.start(task);
}

/** Gives the call's result. Its data is handed over, and so must have a buffer of its own. */
export function runLimited(job: Job): Promise<number> {
  const copy = () => ('data' in job ? { ...job, data: job.data.slice() } : job);
  return routes.get(job.fd)?.later(() => enqueue(copy())) ?? enqueue(job);
}

function enqueue(job: Job): Promise<number> {
  return new Promise((resolve, reject) => {
    waiting.push({
      job,
      finish: (outcome) => (typeof outcome === 'number' ? resolve(outcome) : reject(new SystemError(outcome))),
    });
    startNext();
  });
}

/** A thread loads its code by path. Where that path is about to lead into our own mount, one is started now, and no more. */
export async function startOnlyThread(): Promise<void> {
  most = 1;
  await runLimited({ who: { uid: 0, gid: 0, pid: 0 }, fd: -1, offset: 0, data: new Uint8Array(0) }).catch(
    () => undefined,
  );
}
