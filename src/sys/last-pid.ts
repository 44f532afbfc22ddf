/** Telling which processes are newer than a moment. Pids are given out in order, and then from the bottom again. */
import fs from 'node:fs';
import { attempt } from './errors.js';

/** Every open for reading asks. Starting a program takes longer than this. */
const FRESH_MS = 0.25;
let seen: { pid?: number; at: number } = { at: -Infinity };
const scratch = Buffer.alloc(16);
const fd = attempt(() => fs.openSync('/proc/sys/kernel/ns_last_pid', 'r'));

function readLastPid(): number | undefined {
  if (fd === undefined) return undefined;
  return parseInt(scratch.toString('latin1', 0, fs.readSync(fd, scratch, 0, scratch.length, 0)));
}

/** The pid that was given out last, where the system tells. */
export function lastPid(): number | undefined {
  if (performance.now() - seen.at > FRESH_MS) seen = { pid: readLastPid(), at: performance.now() };
  return seen.pid;
}

/** `then` is what `lastPid` gave at that moment. */
export function wasStartedAfter(pid: number, then: number): boolean {
  const now = readLastPid() ?? then;
  return now >= then ? pid > then && pid <= now : pid > then || pid <= now;
}
