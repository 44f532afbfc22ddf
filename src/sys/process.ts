/** What can be learned about another process. Only Linux tells; elsewhere nothing is known. */
import fs from 'node:fs';
import { constants } from 'node:os';
import type { Identity } from './disk.js';
import { bind, lastError } from './libc.js';
import { KNOWN_PROCESSOR, SYS } from './linux/abi.js';

export interface ProcessStatus {
  /** The process's id, where the one asked about was a thread's. */
  readonly pid: number;
  readonly parent: number;
  /** The thread's name, which is the command's unless the program has set it. */
  readonly name: string;
  readonly group: number;
  readonly session: number;
  readonly ignoresInterrupts: boolean;
  readonly ignoresQuit: boolean;
  readonly uids: number[];
  readonly groups: number[];
}

/** The name of a process that only shares a server's descriptors: see linux/holder.ts. */
export const HOLDER_NAME = 'livefs files';

const [PF_EXITING, PF_FORKNOEXEC, PF_DUMPCORE, PF_SIGNALED] = [0x4, 0x40, 0x200, 0x400];
const CAP_SYS_PTRACE = 1n << 19n;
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
    group: numbers(/\nNSpgid:(.*)/)[0] ?? 0,
    session: numbers(/\nNSsid:(.*)/)[0] ?? 0,
    ignoresInterrupts: /\nSigIgn:\s*\w*[67ef]\n/.test(text),
    ignoresQuit: /\nSigIgn:\s*\w*[4-7c-f]\n/.test(text),
    uids: numbers(/\nUid:(.*)/),
    groups: numbers(/\nGroups:(.*)/),
  };
}

/** FUSE does not send supplementary groups. A caller that cannot be seen, or has changed, gets none. */
export function supplementaryGroups({ uid, pid }: Identity): number[] {
  const status = processStatus(pid);
  return status?.uids.includes(uid) ? status.groups : [];
}

const tgkill = bind('long syscall(long, long, long, long)');

/** Most callers are main threads, and asking whether one is takes one system call, where its status takes three. */
export function processOf(thread: number): number {
  if (process.platform === 'linux' && KNOWN_PROCESSOR && tgkill(SYS.tgkill, thread, thread, 0) === 0) return thread;
  return processStatus(thread)?.pid ?? thread;
}

/** A thread's name, which is the command's unless the program has set it. */
export const nameOfThread = (thread: number): string | undefined => readProc(thread, 'comm')?.slice(0, -1);

export function identify(thread: number): { pid: number; command: string } {
  const pid = processOf(thread);
  return { pid, command: nameOfThread(pid) ?? '?' };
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
export function statFields(pid: number, file = 'stat'): string[] {
  const text = readProc(pid, file) ?? '';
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
  const flags = Number(fields[9 - 3]);
  if (!(flags & PF_EXITING)) return undefined;
  return (
    Number(fields[52 - 3]) & SIGNAL_BITS || (flags & PF_SIGNALED && !seesIntoProcesses() ? fatalSignal(thread) : 0)
  );
}

/** Whether a thread, which must be waiting for our answer, still runs the program that forked it. */
export function hasNotExecuted(thread: number): boolean {
  return (Number(statFields(thread)[9 - 3]) & PF_FORKNOEXEC) !== 0;
}

/** Whether a thread, which must be waiting for our answer, is known to run a 64-bit program: its stack lies that high. */
export const is64Bit = (thread: number): boolean => Number(statFields(thread)[28 - 3]) > 2 ** 32;

/** Whether this process gets the signals that are typed at its terminal. */
export function isInForeground(): boolean {
  const fields = statFields(process.pid);
  return fields.length > 1 ? fields[5 - 3] === fields[8 - 3] : process.stdin.isTTY;
}

let ptrace: boolean | undefined;

/** Without CAP_SYS_PTRACE, a process with other ids or more capabilities hides its descriptors and its exit code. */
export function seesIntoProcesses(): boolean {
  return (ptrace ??= (maskOf(readProc(process.pid, 'status') ?? '', 'CapEff') & CAP_SYS_PTRACE) !== 0n);
}

/** What anyone can see of a death: a signal that kills at once stays pending, and one that dumps core leaves a flag. */
function fatalSignal(thread: number): number {
  const text = readProc(thread, 'status') ?? '';
  const harmless = maskOf(text, 'SigBlk') | maskOf(text, 'SigCgt') | maskOf(text, 'SigIgn') | ROUTINE_SIGNALS;
  // An ordinary exit ends the other threads with a SIGKILL of their own.
  const pending = (maskOf(text, 'ShdPnd') | (maskOf(text, 'SigPnd') & ~bitOf('SIGKILL'))) & ~harmless;
  if (pending !== 0n) return (pending & -pending).toString(2).length;
  const dumped = [thread, processOf(thread)].some((each) => Number(statFields(each)[9 - 3]) & PF_DUMPCORE);
  return dumped ? constants.signals.SIGABRT : 0;
}

/** Node's own throws for a process that has gone, and the stack costs far more than the call. */
const kill = bind('int kill(int, int)');

/** A process that has ended exists until its parent has waited for it. */
export const exists = (pid: number): boolean => kill(pid, 0) === 0 || lastError() === 'EPERM';

export const isRunning = (pid: number): boolean => exists(pid) && exitSignal(pid) === undefined;

const bitOf = (name: NodeJS.Signals) => 1n << BigInt(constants.signals[name] - 1);

/** A field of /proc/PID/status that is a set of bits. */
const maskOf = (status: string, field: string) =>
  BigInt(`0x${new RegExp(`\\n${field}:\\s*(\\w+)`).exec(status)?.[1] ?? 0}`);

const ROUTINE_SIGNALS = (['SIGCHLD', 'SIGWINCH', 'SIGURG', 'SIGPROF', 'SIGVTALRM', 'SIGCONT'] as const).reduce(
  (mask, name) => mask | bitOf(name),
  0n,
);

/** True when signals wait for the thread, and none of them asks it to stop what it is doing. */
export function hasOnlyRoutineSignals(thread: number): boolean {
  const text = readProc(thread, 'status') ?? '';
  const pending = (maskOf(text, 'SigPnd') | maskOf(text, 'ShdPnd')) & ~maskOf(text, 'SigBlk');
  return pending !== 0n && (pending & ~ROUTINE_SIGNALS) === 0n;
}

const STOPPING_SIGNALS = bitOf('SIGSTOP') | bitOf('SIGTSTP') | bitOf('SIGTTIN') | bitOf('SIGTTOU');

/** True when a signal waits that will kill the thread. With `byCtrlC`, a SIGINT counts even if it is handled. */
export function wantsOut(thread: number, byCtrlC: boolean): boolean {
  const text = readProc(thread, 'status') ?? '';
  const pending = (maskOf(text, 'SigPnd') | maskOf(text, 'ShdPnd')) & ~maskOf(text, 'SigBlk');
  const handled = maskOf(text, 'SigCgt') & ~(byCtrlC ? bitOf('SIGINT') : 0n);
  return (pending & ~(handled | ROUTINE_SIGNALS | STOPPING_SIGNALS)) !== 0n;
}
