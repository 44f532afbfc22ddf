/** Looking at the main thread from another. V8 interrupts running JavaScript for the inspector, and no port is opened. */
import fs from 'node:fs';
import { Session } from 'node:inspector/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort } from 'node:worker_threads';
import { keyValues, rounded } from '../../stats/format.js';
import { attempt } from '../../vfs/errors.js';
import { within } from '../../vfs/later.js';
import { printable } from '../../vfs/names.js';

/** A native call cannot be interrupted. A short one is waited for, and its caller is then still on the stack. */
const NATIVE_CALL_MS = 2000;
const RUNTIME_MS = 500;
const SAMPLE_MS = 10;
const LAST_SAMPLE_MS = 100;
/** Well within what one answer may have. The stacks beyond it are added up. */
const MOST_PROFILE_CHARACTERS = 2 << 20;
const SCRIPT = 'livefs-stack';

/** Code that runs on top of whatever it has interrupted. `format` is to stand in for `Error.prepareStackTrace`. */
const takeStack = (format: string) => `(() => {
  const { stackTraceLimit, prepareStackTrace } = Error;
  try {
    Error.stackTraceLimit = 200;
    Error.prepareStackTrace = ${format};
    return String(new Error().stack);
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
    Error.prepareStackTrace = prepareStackTrace;
  }
})()
//# sourceURL=${SCRIPT}`;

/** As the program prints its own, source maps included. */
const STACK = takeStack('prepareStackTrace');
/** By function and not by line, so that a flame graph joins them. */
const SAMPLE = takeStack(`(_, sites) => ['', ...sites.map((site) => {
  const file = site.getScriptNameOrSourceURL();
  const place = file ? ' (' + file + ':' + site.getEnclosingLineNumber() + ')' : '';
  return ((site.getFunctionName() || '(anonymous)') + place).replaceAll('\\n', ' ');
})].join('\\n')`);

const readProc = (path: string) => attempt(() => fs.readFileSync(`/proc/${path}`, 'utf8').trim());
const unlessLate = <T>(ms: number, work: Promise<T>) => within<T | undefined>(ms, work, () => undefined);

async function inspecting<T>(work: (session: Session) => Promise<T>): Promise<T> {
  const session = new Session();
  session.connectToMainThread();
  try {
    return await work(session);
  } finally {
    session.disconnect();
  }
}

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

/** Innermost first. None if the loop is idle, and undefined if the thread stays in a native call for `ms`. */
async function framesOf(session: Session, expression: string, ms: number): Promise<string[] | undefined> {
  const taken = await unlessLate(ms, session.post('Runtime.evaluate', { expression, silent: true }));
  if (!taken) return undefined;
  if (taken.exceptionDetails) return ['(the stack cannot be taken)'];
  const lines = String(taken.result.value).split('\n').slice(1);
  return lines.filter((line) => !line.includes(SCRIPT)).map((line) => printable(line.trim()));
}

export function stack(): Promise<string> {
  return inspecting(async (session) => {
    const frames = await framesOf(session, STACK, NATIVE_CALL_MS);
    if (!frames) return nativeCall();
    return frames.length > 0 ? `${frames.join('\n')}\n` : 'idle: the event loop waits for work\n';
  });
}

/**
 * Folded stacks, counted in steps of `SAMPLE_MS`. V8's own profiler leaves out a function that was optimized in the
 * middle of its loop before the profile began, which is the very one that blocks.
 */
export function profile(seconds: number): Promise<string> {
  return inspecting(async (session) => {
    const began = performance.now();
    const counts = new Map<string, number>();
    const elapsed = () => performance.now() - began;
    for (let counted = 0, size = 0, all = (seconds * 1000) / SAMPLE_MS; counted < all;) {
      await sleep(SAMPLE_MS - (elapsed() % SAMPLE_MS));
      const frames = await framesOf(session, SAMPLE, Math.max(seconds * 1000 - elapsed(), LAST_SAMPLE_MS));
      const folded = frames?.reverse().map((frame) => frame.replace('(file://', '(').replaceAll(';', ','));
      let key = folded ? folded.join(';') || '(idle)' : '(native call)';
      if (!counts.has(key) && (size += key.length) > MOST_PROFILE_CHARACTERS) key = '(others)';
      const steps = Math.min(Math.round(elapsed() / SAMPLE_MS), all) - counted;
      if (steps > 0) counts.set(key, (counts.get(key) ?? 0) + steps);
      counted += steps;
    }
    return [...counts]
      .sort(([, a], [, b]) => b - a)
      .map(([key, count]) => `${key} ${count}\n`)
      .join('');
  });
}

let echoes = 0;

/** Resolves once the main thread's loop has had a turn. */
function echo(signal: AbortSignal): Promise<boolean> {
  const id = ++echoes;
  return new Promise((resolve) => {
    const end = (answered: boolean) => (parentPort?.off('message', hear), resolve(answered));
    const hear = (message: unknown) => void (message === id && end(true));
    signal.onabort = () => end(false);
    parentPort?.on('message', hear).postMessage(id);
  });
}

/** The longest that the main thread's loop takes to answer. It is blocked if it never does. */
async function loopDelay(): Promise<{ longestMs: number; blocked: boolean }> {
  const signal = AbortSignal.timeout(RUNTIME_MS);
  let [longestMs, blocked] = [0, true];
  while (!signal.aborted) {
    const sent = performance.now();
    if (await echo(signal)) blocked = false;
    longestMs = Math.max(longestMs, performance.now() - sent);
    await sleep(SAMPLE_MS);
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
