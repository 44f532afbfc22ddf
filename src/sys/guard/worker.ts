/** The other end of `thread.ts`. */
import { receiveMessageOnPort, workerData } from 'node:worker_threads';
import { codeOf, rawMessageOf } from '../errors.js';
import { bind } from '../libc.js';
import { withIdentity } from '../linux/identity.js';
import { perform } from './calls.js';
import type { Answer, Job, WorkerData } from './thread.js';

const CLONE_FS = 0x200;
const { port, counts } = workerData as WorkerData;
const umask = bind('int umask(int)');
/** Threads share a umask, and the serving thread has put its own back by the time that a late call needs the caller's. */
const ownsUmask = bind('int unshare(int)')(CLONE_FS) === 0;

function answer(job: Job): Answer {
  const own = ownsUmask && job.umask !== undefined ? umask(job.umask) : undefined;
  try {
    return { value: withIdentity(job.identity, () => perform(job.name, job.args)) };
  } catch (error) {
    return { code: codeOf(error), fault: rawMessageOf(error) };
  } finally {
    if (own !== undefined) umask(own);
  }
}

Atomics.store(counts, 2, 1);
for (;;) {
  const sent = Atomics.load(counts, 0);
  const job = receiveMessageOnPort(port)?.message as Job | undefined;
  if (!job) {
    Atomics.wait(counts, 0, sent);
    continue;
  }
  port.postMessage(answer(job));
  Atomics.add(counts, 1, 1);
  Atomics.notify(counts, 1);
}
