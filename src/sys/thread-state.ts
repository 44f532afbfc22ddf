import { readFileSync } from 'node:fs';
import { attempt } from './errors.js';

const read = (thread: number, file: string) => attempt(() => readFileSync(`/proc/${thread}/${file}`, 'latin1')) ?? '';

const isIn = (thread: number, states: RegExp) =>
  states.test(read(thread, 'status')) || read(thread, 'wchan') === 'request_wait_answer';

/** Whether a thread waits for a lock or a mount's answer. */
export const isBlocked = (thread: number): boolean => isIn(thread, /\nState:\s+D/);

/** Whether a thread is on its way to its next call: blocked, running, or waiting for a processor. */
export const isOnItsWay = (thread: number): boolean => isIn(thread, /\nState:\s+[DR]/);
