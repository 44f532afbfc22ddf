/** Which processes have used the mount in the last minute. A request costs one lookup in a small map. */
import { identify } from '../sys/process.js';
import type { Actor } from './activity.js';

const SECONDS_KEPT = 60;
const RATE_SECONDS = 5;
/** Beyond this many processes, a table adds up the rest by command; beyond twice as many rows, by user. */
const MOST_PROCESSES = 100;
const COUNTS = ['calls', 'opens', 'read', 'written', 'recentCalls'] as const;

interface Program {
  readonly uid: number;
  /** 0 where it is not known, or the row stands for several. */
  readonly pid: number;
  readonly command: string;
}

export type ProgramUsage = Program & Record<(typeof COUNTS)[number], number>;
type Table = Map<string, ProgramUsage>;

interface Thread {
  usage: ProgramUsage;
  calls: number;
  /** The call at which its name is read again. A shell's child opens the redirections, and then becomes the command. */
  recheckAt: number;
  transferred: boolean;
}

function rowIn(table: Table, { uid, pid, command }: Program): ProgramUsage {
  const key = `${uid} ${pid} ${command}`;
  let row = table.get(key);
  if (row) return row;
  if (pid !== 0 && table.size >= MOST_PROCESSES) return rowIn(table, { uid, pid: 0, command });
  if (command !== '?' && table.size >= MOST_PROCESSES * 2) return rowIn(table, { uid, pid: 0, command: '?' });
  table.set(key, (row = { uid, pid, command, calls: 0, opens: 0, read: 0, written: 0, recentCalls: 0 }));
  return row;
}

function add(sum: ProgramUsage, more: ProgramUsage): void {
  for (const count of COUNTS) sum[count] += more[count];
}

const busiestFirst = (rows: Iterable<ProgramUsage>) => [...rows].sort((a, b) => b.calls - a.calls);

export class Programs {
  /** A table for each second that had a call, oldest first. */
  private readonly seconds = new Map<number, Table>();
  private second = -1;
  private table: Table = new Map();
  /** Emptied each second, since ids are used again. */
  private threads = new Map<number, Thread>();

  /** Call it before the answer, while the caller is sure to be there. `now` is that of `performance`. */
  called(caller: Actor, now: number): ProgramUsage {
    const second = Math.floor(now / 1000);
    if (second !== this.second) this.begin(second);
    const thread = this.threadOf(caller);
    if (++thread.calls === thread.recheckAt) {
      thread.recheckAt *= 4;
      this.recheck(thread, caller);
    }
    thread.usage.calls++;
    return thread.usage;
  }

  /** Where to count an open or bytes of a call that was counted. */
  usageOf(caller: Actor, transfers = false): ProgramUsage {
    const thread = this.threadOf(caller);
    if (transfers && !thread.transferred) {
      thread.transferred = true;
      this.recheck(thread, caller);
    }
    return thread.usage;
  }

  /** The last minute of one user, or of all. `perSecond` is of the calls in the last few seconds. */
  report(uid?: number): (ProgramUsage & { perSecond: number })[] {
    const now = performance.now() / 1000;
    const [first, firstRecent] = [Math.ceil(now - SECONDS_KEPT), Math.max(Math.ceil(now - RATE_SECONDS), 0)];
    const sums: Table = new Map();
    for (const [second, table] of this.seconds)
      for (const [key, row] of second >= first ? table : []) {
        if (uid !== undefined && row.uid !== uid) continue;
        const [sum, more] = [sums.get(key), { ...row, recentCalls: second >= firstRecent ? row.calls : 0 }];
        if (sum) add(sum, more);
        else sums.set(key, more);
      }
    const shown: Table = new Map();
    for (const row of busiestFirst(sums.values())) add(rowIn(shown, row), row);
    return busiestFirst(shown.values()).map((row) => ({ ...row, perSecond: row.recentCalls / (now - firstRecent) }));
  }

  private begin(second: number): void {
    this.second = second;
    this.threads = new Map();
    this.table = new Map();
    this.seconds.set(second, this.table);
    for (const old of this.seconds.keys()) if (old < second - SECONDS_KEPT) this.seconds.delete(old);
  }

  private threadOf({ uid, pid }: Actor): Thread {
    let thread = this.threads.get(pid);
    if (!thread) {
      thread = { usage: rowIn(this.table, { uid, ...identify(pid) }), calls: 0, recheckAt: 4, transferred: false };
      this.threads.set(pid, thread);
    } else if (thread.usage.uid !== uid) thread.usage = rowIn(this.table, { ...thread.usage, uid });
    return thread;
  }

  private recheck(thread: Thread, { uid, pid }: Actor): void {
    const found = identify(pid);
    if (found.command !== '?') thread.usage = rowIn(this.table, { uid, ...found });
  }
}
