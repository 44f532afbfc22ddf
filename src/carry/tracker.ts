/** The append logs of one mount. */
import { liveOf, type LiveFile } from '../files/live-file.js';
import type { Rewrites } from '../rewrite/rewrites.js';
import type { Claim } from '../sharing/share-table.js';
import type { Inode } from '../source/inode.js';
import { CLOCK_TICK, now } from '../vfs/attr.js';
import { RootMap } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import { GlobRules } from '../vfs/globs.js';
import { AppendLog } from './append-log.js';
import { isVcsPath } from './evidence.js';
import { currentProcess, seenProcess, type Process } from './jobs.js';
import { CarryMonitor } from './monitor.js';
import { RECENT_MS, type JobRead } from './reads.js';
import { reasonNotToCarry } from './rule.js';

/** Past this many, the files that were only read, and longest ago, are forgotten early. */
const MOST_LOGS = 20_000;
/** Unpacking an archive leaves an empty log for each file, and those should go young. */
const FEW_LOGS = 500;

export class AppendTracker {
  /** The last open for writing of each file. Its close is when the file's content was finished. */
  readonly lastWriters = new WeakMap<Inode, Claim>();
  /** The process that made that open. */
  readonly lastOpeners = new WeakMap<Inode, Process>();
  readonly monitor = new CarryMonitor();
  private readonly logs = new RootMap<Inode, AppendLog>();
  /** For files whose log has gone to the one that replaced them: that log, and the number that it had come to. */
  private readonly replaced = new WeakMap<Inode, readonly [AppendLog, number]>();
  private readonly rules: GlobRules<boolean>;
  private sweepAt = FEW_LOGS;
  private sweeper?: NodeJS.Timeout;

  constructor(
    readonly rewrites: Rewrites,
    globs: readonly string[],
    /** False for a driver that cannot give a reader an inode of its own. */
    private readonly possible: boolean,
  ) {
    this.rules = GlobRules.switches(globs);
  }

  /** Whether appends to the file can be carried at all. Others are not tracked. */
  covers(inode: Inode): boolean {
    const isCovered = (path: string) => {
      const named = this.rules.find(path);
      return named !== false && reasonNotToCarry({ named, vcsFile: isVcsPath(path) }) === undefined;
    };
    return this.possible && inode.paths().some(isCovered);
  }

  names(inode: Inode): boolean {
    return inode.paths().some((path) => this.rules.find(path));
  }

  find(inode: Inode): AppendLog | undefined {
    return this.logs.get(inode);
  }

  logOf({ inode }: LiveFile): AppendLog {
    const known = this.logs.get(inode);
    if (known) return known;
    if (this.logs.size > this.sweepAt) this.sweep(this.logs.size > MOST_LOGS ? MOST_LOGS / 2 : Infinity);
    return this.assign(new AppendLog(inode), inode);
  }

  /**
   * The log that a read belongs in, and the first number that a file of `size` lacks. An open that was on its way to a
   * file when that was replaced still reads what had the name.
   */
  startOfRead(file: LiveFile, size: number): readonly [AppendLog, number] {
    const late = file.inode.nlink === 0 ? this.replaced.get(file.inode) : undefined;
    return late ?? [this.logOf(file), this.logOf(file).numberAt(size)];
  }

  /** Gives a log to a file, in place of the one that it has. */
  assign(log: AppendLog, inode: Inode): AppendLog {
    if (log.inode !== inode) this.replaced.set(log.inode, [log, log.total]);
    for (const former of [log.inode, inode]) this.drop(former);
    log.inode = inode;
    log.assigned = true;
    this.logs.set(inode, log);
    liveOf(inode)?.listeners.add(log);
    this.sweeper ??= setInterval(() => this.sweep(Infinity), RECENT_MS / 4).unref();
    return log;
  }

  noteWriter({ inode }: LiveFile, claim: Claim): void {
    this.lastWriters.set(inode, claim);
    if (this.covers(inode)) this.lastOpeners.set(inode, currentProcess(claim.pid));
    const log = this.logs.get(inode);
    // The log of a file that is being appended to is long, and nobody asks when its content was finished.
    if (!log || log.appends.length > 0) return;
    log.lastWriter = claim;
  }

  /** When a file's content was finished, unless it is still being written. A writer is forgotten with an idle file. */
  finishedAt({ inode, shares, source }: LiveFile): number | undefined {
    const writer = this.lastWriters.get(inode);
    if (writer) return shares.holders.has(writer) ? undefined : writer.closedAt;
    const stat = attempt(() => source.stat(inode));
    return stat?.size ? performance.now() - Number(now() - stat.mtime - CLOCK_TICK) / 1e6 : undefined;
  }

  /** Whether the file has an appender, or had one a moment ago. */
  isAppendedTo(file: LiveFile): boolean {
    return file.appenders > 0 || (this.logs.get(file.inode)?.hasRecentAppends ?? false);
  }

  /** The read that a thread's job has just made of a file. */
  readBy(inode: Inode, thread: number, writtenAt?: number): JobRead | undefined {
    const reads = this.covers(inode) ? this.logs.get(inode)?.reads : undefined;
    return reads && !reads.isEmpty ? reads.of(seenProcess(thread), writtenAt) : undefined;
  }

  /** The read that the content of `moved` was made from. Jobs that share a temporary name may rename each other's. */
  readBehind(moved: LiveFile, old: Inode, thread: number): JobRead | undefined {
    const [writer, writtenAt] = [this.lastOpeners.get(moved.inode), this.finishedAt(moved)];
    const own = this.readBy(old, thread, writtenAt);
    if (!own || !writer || own.job.includes(writer)) return own;
    return this.logs.get(old)?.reads.of(writer, writtenAt) ?? own;
  }

  drop(inode: Inode): void {
    const log = this.logs.get(inode);
    if (!log) return;
    liveOf(inode)?.listeners.delete(log);
    this.logs.delete(inode);
    log.assigned = false;
    log.changed();
  }

  private sweep(most: number): void {
    for (const [inode, log] of this.logs) {
      log.expire();
      if (!inode.holder && log.appends.length === 0 && (log.reads.isEmpty || this.logs.size > most)) this.drop(inode);
    }
    this.sweepAt = Math.max(Math.min(this.logs.size * 2, MOST_LOGS), this.logs.size + FEW_LOGS);
    if (this.logs.size > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}
