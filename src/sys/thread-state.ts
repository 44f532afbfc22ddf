import { constants, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt } from './errors.js';

/** The calls that open a file, by number, and which of their arguments has the flags. */
const OPEN_FLAGS_AT: Record<number, number> = process.arch === 'arm64' ? { 56: 2 } : { 2: 1, 257: 2 };

const read = (thread: number, file: string) => attempt(() => readFileSync(`/proc/${thread}/${file}`, 'latin1')) ?? '';

const isIn = (thread: number, states: RegExp) =>
  states.test(read(thread, 'status')) || read(thread, 'wchan') === 'request_wait_answer';

/** Whether a thread waits for a lock or a mount's answer. */
export const isBlocked = (thread: number): boolean => isIn(thread, /\nState:\s+D/);

/** Whether a thread is on its way to its next call: blocked, running, or waiting for a processor. */
export const isOnItsWay = (thread: number): boolean => isIn(thread, /\nState:\s+[DR]/);

/** False for a thread that runs or waits for a processor, and for one that cannot be seen. */
export const isAsleep = (thread: number): boolean => /\nState:\s+[^R\s]/.test(read(thread, 'status'));

/** A thread that has sent a request is asleep within this time, unless the machine is very busy. */
const ASLEEP_MS = 500;

/** Whether the call that a thread waits in is an open with O_EXCL. Undefined where its calls cannot be seen. */
export async function isCreatingExclusively(thread: number): Promise<boolean | undefined> {
  for (const start = performance.now(); performance.now() - start < ASLEEP_MS; await sleep(1)) {
    const [call, ...args] = read(thread, 'syscall').split(' ');
    if (call === '') return undefined;
    if (args.length === 0) continue;
    const flags = args[OPEN_FLAGS_AT[Number(call)] ?? -1];
    return flags !== undefined && (BigInt(flags) & BigInt(constants.O_EXCL)) !== 0n;
  }
  return undefined;
}
