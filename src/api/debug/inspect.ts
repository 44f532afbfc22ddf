/** `stack` and `runtime`. */
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { keyValues, rounded } from '../../stats/format.js';
import { attempt } from '../../vfs/errors.js';
import { printable } from '../../vfs/names.js';
import { framesOf, inspecting, loopTurns, NATIVE_CALL_MS, unlessLate } from './main-thread.js';

const RUNTIME_MS = 500;
const PAUSE_MS = 10;

const readProc = (path: string) => attempt(() => fs.readFileSync(`/proc/${path}`, 'utf8').trim());

/** What Linux tells of a thread that runs no JavaScript. */
function nativeCall(): string {
  const task = `self/task/${process.pid}`;
  const [waitsIn, children = ''] = [readProc(`${task}/wchan`), readProc(`${task}/children`)];
  const describe = (pid: string) =>
    `child ${pid}: ${printable(readProc(`${pid}/cmdline`)?.replaceAll('\0', ' ').trim() ?? '?')}\n`;
  return [
    `in a native call for over ${NATIVE_CALL_MS / 1000} s, such as execSync or a synchronous read\n`,
    waitsIn && waitsIn !== '0' ? `waiting in the kernel's ${waitsIn}\n` : '',
    ...children.split(' ').filter(Boolean).map(describe),
  ].join('');
}

export function stack(): Promise<string> {
  return inspecting(async (session) => {
    const frames = await framesOf(session, NATIVE_CALL_MS);
    if (!frames) return nativeCall();
    return frames.length > 0 ? `${frames.join('\n')}\n` : 'idle: the event loop waits for work\n';
  });
}

/** The longest that the main thread's loop takes to answer. It is blocked if it never does. */
async function loopDelay(): Promise<{ longestMs: number; blocked: boolean }> {
  const signal = AbortSignal.timeout(RUNTIME_MS);
  let [longestMs, blocked] = [0, true];
  while (!signal.aborted) {
    const sent = performance.now();
    if (await loopTurns(signal)) blocked = false;
    longestMs = Math.max(longestMs, performance.now() - sent);
    await sleep(PAUSE_MS);
  }
  return { longestMs, blocked };
}

const cpuSeconds = ({ user, system } = process.cpuUsage()) => (user + system) / 1e6;

export function runtime(): Promise<string> {
  return inspecting(async (session) => {
    const [began, cpuBefore] = [performance.now(), cpuSeconds()];
    const [{ longestMs, blocked }, heap] = await Promise.all([
      loopDelay(),
      unlessLate(RUNTIME_MS, session.post('Runtime.getHeapUsage') as Promise<unknown>),
    ]);
    const { usedSize = null, totalSize = null } = (heap ?? {}) as { usedSize?: number; totalSize?: number };
    return keyValues({
      pid: process.pid,
      runtime: `node ${process.versions.node}`,
      uptime_seconds: rounded(process.uptime(), 1),
      cpu_seconds: rounded(cpuSeconds(), 2),
      cpu_percent: Math.round(((cpuSeconds() - cpuBefore) / (performance.now() - began)) * 1e5),
      resident_bytes: process.memoryUsage.rss(),
      heap_used_bytes: usedSize,
      heap_total_bytes: totalSize,
      threads: attempt(() => fs.readdirSync('/proc/self/task').length) ?? null,
      event_loop: blocked ? 'blocked' : 'running',
      event_loop_delay_seconds: rounded(longestMs / 1000, 4),
    });
  });
}
