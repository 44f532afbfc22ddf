/** What can be learned about another process. Only Linux tells; elsewhere nothing is known. */
import fs from 'node:fs';
import { constants } from 'node:os';
import type { Identity } from './disk.js';

export interface ProcessStatus {
  /** The process's id, where the one asked about was a thread's. */
  readonly pid: number;
  readonly parent: number;
  /** The thread's name, which is the command's unless the program has set it. */
  readonly name: string;
  readonly uids: number[];
  readonly groups: number[];
}

const PF_EXITING = 4;
const SIGNAL_BITS = 0x7f;
let scratch = Buffer.allocUnsafeSlow(8192);

function readProc(pid: number, file: string): string | undefined {
  if (process.platform !== 'linux' || pid === 0) return undefined;
  let fd: number | undefined;
  try {
    fd = fs.openSync(`/proc/${pid}/${file}`, 'r');
    for (;;) {
      const size = fs.readSync(fd, scratch, 0, scratch.length, 0);
      if (size < scratch.length) return scratch.toString('utf8', 0, size);
      scratch = Buffer.allocUnsafeSlow(size * 2);
    }
  } catch {
    return undefined;
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

export function processStatus(thread: number): ProcessStatus | undefined {
  const text = readProc(thread, 'status');
  if (!text) return undefined;
  const numbers = (pattern: RegExp) => (pattern.exec(text)?.[1]?.match(/\d+/g) ?? []).map(Number);
  return {
    pid: numbers(/\nTgid:(.*)/)[0] ?? thread,
    name: text.slice('Name:\t'.length, text.indexOf('\n')),
    parent: numbers(/\nPPid:(.*)/)[0] ?? 0,
    uids: numbers(/\nUid:(.*)/),
    groups: numbers(/\nGroups:(.*)/),
  };
}

/** FUSE does not send supplementary groups. A caller that cannot be seen, or has changed, gets none. */
export function supplementaryGroups({ uid, pid }: Identity): number[] {
  const status = processStatus(pid);
  return status?.uids.includes(uid) ? status.groups : [];
}

export function processOf(thread: number): number {
  return processStatus(thread)?.pid ?? thread;
}

export function identify(thread: number): { pid: number; command: string } {
  const pid = processOf(thread);
  return { pid, command: readProc(pid, 'comm')?.slice(0, -1) ?? '?' };
}

/** As in "pid 4321 (sleep)". */
export function describeProcess(thread: number): string {
  if (thread === 0) return 'an unknown process';
  const { pid, command } = identify(thread);
  return `pid ${pid} (${command})`;
}

/** The thread's process, then its parent, and so on up. */
export function lineage(thread: number): number[] {
  const pids: number[] = [];
  for (let status = processStatus(thread); status && !pids.includes(status.pid); status = processStatus(status.parent))
    pids.push(status.pid);
  return pids;
}

/** The fields of /proc/PID/stat, from the third on: the command before them may hold anything. */
function statFields(pid: number): string[] {
  const text = readProc(pid, 'stat') ?? '';
  return text.slice(text.lastIndexOf(')') + 2).split(' ');
}

/**
 * While a thread closes its files on its way out: the signal that killed it, or 0 for a normal
 * exit. Undefined when it is not exiting. PF_SIGNALED would mislead here, since the threads of a
 * process that exits normally have it too.
 */
export function exitSignal(thread: number): number | undefined {
  // Reading `stat` takes a lock that a thread holds while exec closes its files, which would wait for
  // us. `statm` takes none, and shows that a thread is exiting by having no memory any more.
  if (!readProc(thread, 'statm')?.startsWith('0 ')) return undefined;
  const fields = statFields(thread);
  return Number(fields[9 - 3]) & PF_EXITING ? Number(fields[52 - 3]) & SIGNAL_BITS : undefined;
}

export function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EPERM') return false;
  }
  return exitSignal(pid) === undefined;
}

const ROUTINE_SIGNALS = (['SIGCHLD', 'SIGWINCH', 'SIGURG', 'SIGPROF', 'SIGVTALRM', 'SIGCONT'] as const).reduce(
  (mask, name) => mask | (1n << BigInt(constants.signals[name] - 1)),
  0n,
);

/** True when signals wait for the thread, and none of them asks it to stop what it is doing. */
export function hasOnlyRoutineSignals(thread: number): boolean {
  const text = readProc(thread, 'status') ?? '';
  const mask = (field: string) => BigInt(`0x${new RegExp(`\\n${field}:\\s*(\\w+)`).exec(text)?.[1] ?? 0}`);
  const pending = (mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk');
  return pending !== 0n && (pending & ~ROUTINE_SIGNALS) === 0n;
}
