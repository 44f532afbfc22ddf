import { readFileSync } from 'node:fs';
import { attempt } from './errors.js';

const read = (thread: number, file: string) => attempt(() => readFileSync(`/proc/${thread}/${file}`, 'latin1')) ?? '';

/** Whether a thread is on its way to its next call: running, or waiting for a processor, a lock or a mount's answer. */
export const isOnItsWay = (thread: number): boolean =>
  /\nState:\s+[DR]/.test(read(thread, 'status')) || read(thread, 'wchan') === 'request_wait_answer';
