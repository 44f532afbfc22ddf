import { readFileSync } from 'node:fs';

function read(thread: number, file: string): string {
  try {
    return readFileSync(`/proc/${thread}/${file}`, 'latin1');
  } catch {
    return '';
  }
}

/** Whether a thread is on its way to its next call: running, or waiting for a processor, a lock or a mount's answer. */
export const isOnItsWay = (thread: number): boolean =>
  /\nState:\s+[DR]/.test(read(thread, 'status')) || read(thread, 'wchan') === 'request_wait_answer';
