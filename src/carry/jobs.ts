/**
 * Who works with whom. A job is one process, or the commands that one shell runs in turn or in a
 * pipeline. Nothing in the system says so outright, and most commands have ended by the time it
 * matters. So each caller's ancestry is noted when it calls, and jobs are worked out from that.
 */
import { readlinkSync } from 'node:fs';
import { wasStartedAfter } from '../sys/last-pid.js';
import { exists, hasNotExecuted, isRunning, nameOfThread, processStatus } from '../sys/process.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import type { RecordOf } from '../vfs/revival.js';

export interface Process {
  /** 0 for one that cannot be seen. */
  readonly pid: number;
  readonly parent?: Process;
  /** Asked at once, since a shell may later become its last command. */
  readonly startedByShell: boolean;
  readonly name: string;
  readonly group: number;
  readonly session: number;
  readonly ignoresInterrupts: boolean;
  /** It has one of the weaker signs of having been started with `&`, which are trusted only to keep appends. */
  readonly seemsDetached?: boolean;
  /** It appended without having run another program, so it is a worker, as after a shell's `&`. */
  isFork?: boolean;
}

/** Many records refer to one process, and it to all its ancestors. */
export class SeenProcess implements Process {
  declare readonly pid: number;
  declare readonly parent?: Process;
  declare readonly startedByShell: boolean;
  declare readonly name: string;
  declare readonly group: number;
  declare readonly session: number;
  declare readonly ignoresInterrupts: boolean;

  constructor(facts: Process) {
    Object.assign(this, facts);
  }

  toRecord() {
    return ['process', { ...(this as Process) }] as const;
  }
}

const UNSEEN: Process = { pid: 0, startedByShell: false, name: '', group: 0, session: 0, ignoresInterrupts: false };
/** Far less than it takes for a pid to be used again. */
const FRESH_MS = 1000;
const DEEPEST = 64;
const SHELL = /^-?(?:a|ba|da|k|mk|ok|pdk|lk|z|c|tc|fi|ya|po|rba|elvi|xon)?sh[\d.-]*(?:-static)?$|^(?:busybox|nu)$/;

let known = new Map<number, Process>();
let knownSince = 0;

export function seenProcess(thread: number, depth = 0): Process {
  const now = performance.now();
  if (now - knownSince > FRESH_MS) [known, knownSince] = [new Map<number, Process>(), now];
  let process = known.get(thread);
  if (process) return process;
  const status = processStatus(thread);
  if (!status) return UNSEEN;
  const { pid, name, group, session, ignoresInterrupts } = status;
  const parent = status.parent > 0 && depth < DEEPEST ? seenProcess(status.parent, depth + 1) : undefined;
  const startedByShell = parent !== undefined && isShell(parent);
  // bash leaves SIGINT to some of what it runs with `&`. Only the caller itself is sure not to be in an exec.
  const seemsDetached =
    startedByShell &&
    ((depth === 0 && status.ignoresQuit && hasNotExecuted(thread)) || (readsNothing(pid) && !readsNothing(parent.pid)));
  process = new SeenProcess({ pid, parent, startedByShell, name, group, session, ignoresInterrupts, seemsDetached });
  known.set(thread, process);
  return process;
}

/** A shell's child that was seen at a redirection, before its `exec`, has another name by now. */
export function currentProcess(thread: number): Process {
  const process = seenProcess(thread);
  const name = process.startedByShell && process.name === process.parent?.name ? nameOfThread(thread) : undefined;
  if (name === undefined || name === process.name) return process;
  const renamed = new SeenProcess({ ...process, name });
  known.set(thread, renamed);
  return renamed;
}

/** Call it while the thread waits for the answer to its append. */
export function appendingProcess(thread: number): Process {
  const process = seenProcess(thread);
  if (process.isFork !== undefined || process.startedByShell || process === UNSEEN) return process;
  process.isFork = hasNotExecuted(process.pid);
  if (process instanceof SeenProcess) checkpoint.changed(process);
  return process;
}

/** A script's process has the script's name, so the program is asked for first. */
function isShell({ pid, name }: Process): boolean {
  const program = attempt(() => readlinkSync(`/proc/${pid}/exe`))?.replace(/^.*\/| \(deleted\)$/g, '');
  return SHELL.test(program ?? name);
}

const readsNothing = (pid: number) => attempt(() => readlinkSync(`/proc/${pid}/fd/0`)) === '/dev/null';

/** The processes from `process` up to, but without, its ancestor `top`. Undefined if that is no ancestor. */
function lineTo(top: Process, process: Process): Process[] | undefined {
  const line: Process[] = [];
  for (let at: Process | undefined = process; at && at.pid !== 0; at = at.parent) {
    if (at.pid === top.pid) return line;
    line.push(at);
  }
  return undefined;
}

/** A script starts what it runs with `&` with SIGINT and SIGQUIT ignored. */
const wasDetached = ({ parent, ignoresInterrupts, session }: Process) =>
  parent !== undefined && ((ignoresInterrupts && !parent.ignoresInterrupts) || session !== parent.session);

export const descendsFrom = (process: Process, top: Process): boolean => lineTo(top, process) !== undefined;

/** The job in which one process read a file, and the same or another now acts on it. */
export class Job {
  private readonly verdicts = new Map<number, boolean>();

  private constructor(
    /** The one process, or the shell. */
    private readonly top: Process,
    /** How many processes lie between the top and the actor. The nearer, the surer. */
    readonly distance: number,
    /** The shell's commands that read and that act, unless the shell itself did. */
    private readonly reading?: Process,
    private readonly acting?: Process,
  ) {}

  static of(reader: Process, actor: Process): Job | undefined {
    let distance = 0;
    for (let top: Process | undefined = actor, acting: Process | undefined; top; top = (acting = top).parent) {
      const line = lineTo(top, reader);
      if (!line && ++distance) continue;
      const job = new Job(top, distance, line?.at(-1), acting);
      const commands = [job.reading, job.acting].filter((command) => command !== undefined);
      if (commands.some((command) => !command.startedByShell || wasDetached(command))) return undefined;
      // Under job control, only the commands of one pipeline share a process group.
      return job.readerGoesOn && job.reading?.group !== (acting ?? top).group ? undefined : job;
    }
    return undefined;
  }

  static revived([, top, distance, reading, acting, verdicts]: RecordOf<Job>): Job {
    const job = new Job(top, distance, reading, acting);
    for (const [pid, verdict] of verdicts) job.verdicts.set(pid, verdict);
    return job;
  }

  toRecord() {
    return ['job', this.top, this.distance, this.reading, this.acting, [...this.verdicts]] as const;
  }

  /** The command that read is still running beside the one that acts. It may be no more than a bystander. */
  get readerGoesOn(): boolean {
    return this.reading !== undefined && isRunning(this.reading.pid);
  }

  /** Whether `process` is of this job, and did not just run beside it. */
  includes(process: Process): boolean {
    let verdict = this.verdicts.get(process.pid);
    if (verdict === undefined) this.verdicts.set(process.pid, (verdict = this.judge(process)));
    return verdict;
  }

  /** Whether `process` belongs to a command that a program started after the pid `lastPid`, and has waited for. */
  waitedFor(process: Process, lastPid: number | undefined): boolean {
    const line = lineTo(this.top, process) ?? [];
    const child = line.at(-1);
    if (!child || child.startedByShell || child.isFork || lastPid === undefined) return false;
    if (line.some((each) => wasDetached(each) || each.seemsDetached)) return false;
    return wasStartedAfter(child.pid, lastPid) && !exists(child.pid);
  }

  private judge(process: Process): boolean {
    const line = lineTo(this.top, process);
    const command = line?.at(-1);
    if (!line || !command) return line !== undefined;
    if (line.some((each) => wasDetached(each) || each.seemsDetached) || !command.startedByShell) return false;
    if (command.pid === this.reading?.pid || command.pid === this.acting?.pid) return true;
    const startedBeforeTheRead = this.reading !== undefined && isJustBefore(command.pid, this.reading.pid);
    return !startedBeforeTheRead && !isRunning(command.pid);
  }
}

/** Pids are given out in order, and start again from the bottom at 32,768 or later. */
const isJustBefore = (pid: number, later: number) => pid < later && later - pid < 16_384;
