/**
 * Telling a server that is stopped or spinning from one that is slow. Silence is no evidence: a server may be waiting for a
 * processor or for its source, and the next would wait as well. Time is counted in ticks, so a suspend counts as one.
 */
import { statFields } from '../sys/process.js';
import type { ServerProcess } from './server-process.js';

const TICK_MS = 1000;
const SILENT_TICKS = 10;
/** No step of a healthy server takes this much processor time, in the hundredths of a second that /proc counts. */
const SPIN = 300;

export type Hang = 'stopped' | 'spinning';

function mainThread(pid = 0): { stopped: boolean; time: number } {
  const fields = statFields(pid, `task/${pid}/stat`);
  return { stopped: fields[0] === 'T' || fields[0] === 't', time: Number(fields[14 - 3]) + Number(fields[15 - 3]) };
}

/** Calls `hung` at most once, with the number of pings that were answered before. */
export function watch(server: ServerProcess, hung: (how: Hang, answered: number) => void): void {
  let [silent, stopped, answered] = [0, 0, 0];
  let last = mainThread(server.pid);
  let timeAtAnswer = last.time;
  server.on('pong', () => {
    [silent, stopped, timeAtAnswer] = [0, 0, last.time];
    answered++;
  });
  const timer = setInterval(() => {
    const now = mainThread(server.pid);
    stopped = !now.stopped ? 0 : now.time === last.time ? stopped + 1 : 1;
    last = now;
    // A server of an earlier release answers none, and so can only be seen to be stopped.
    if (server.answersPings && silent++ === 0) server.send({ type: 'ping' });
    const spins = silent >= SILENT_TICKS && !now.stopped && now.time - timeAtAnswer >= SPIN;
    if (!spins && stopped < SILENT_TICKS) return;
    clearInterval(timer);
    hung(spins ? 'spinning' : 'stopped', answered);
  }, TICK_MS).unref();
  void server.ended.then(() => clearInterval(timer));
}
