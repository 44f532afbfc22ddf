/** Telling which processes are newer than a moment. Pids are given out in order, and then from the bottom again. */
import fs from 'node:fs';
import { attempt } from './errors.js';

const scratch = Buffer.alloc(16);
const fd = attempt(() => fs.openSync('/proc/sys/kernel/ns_last_pid', 'r'));

/** The pid that was given out last, where the system tells. */
export function lastPid(): number | undefined {
  if (fd === undefined) return undefined;
  return parseInt(scratch.toString('latin1', 0, fs.readSync(fd, scratch, 0, scratch.length, 0)));
}

/** `then` is what `lastPid` gave at that moment. */
export function wasStartedAfter(pid: number, then: number): boolean {
  const now = lastPid() ?? then;
  return now >= then ? pid > then && pid <= now : pid > then || pid <= now;
}
