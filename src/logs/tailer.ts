/** Follows a log by its name, across rotation. docs/logs.md has the rules. */
import fs from 'node:fs';
import path from 'node:path';
import { attempt, codeOf, messageOf } from '../vfs/errors.js';
import { OpenLog, type Position } from './open-log.js';

const { O_RDONLY, O_NONBLOCK, O_NOCTTY } = fs.constants;
/** A rotated file is still read for late lines, while it is one of the last few and has not been quiet this long. */
const [ROTATED_KEPT, QUIET_MS] = [3, 300_000];
/** Time for a program that rewrites the log in place to write it. */
const SETTLE_MS = 200;
/** File times are coarser than the clock. */
const SLACK_MS = 2000;

/** It is saved as JSON. */
export interface Progress {
  readonly lines: number;
  readonly current?: Position;
  readonly rotated: readonly Position[];
  /** When the current file was last found as it had been. */
  readonly checkedAt: number;
}

/** Whoever can write to the log's folder must not be able to have the server read another user's file. */
function open(file: string): OpenLog {
  const fd = fs.openSync(file, O_RDONLY | O_NONBLOCK | O_NOCTTY);
  try {
    const [stat, name] = [fs.fstatSync(fd, { bigint: true }), fs.lstatSync(file, { bigint: true })];
    if (!stat.isFile()) throw new Error('it is not a regular file');
    const isTrusted = name.isSymbolicLink()
      ? [0, process.geteuid?.(), Number(stat.uid)].includes(Number(name.uid))
      : name.ino === stat.ino;
    if (!isTrusted) throw new Error("it is a symlink to another user's file");
    return new OpenLog(fd, String(stat.ino));
  } catch (error) {
    fs.closeSync(fd);
    throw error;
  }
}

export class Tailer {
  lines = 0;
  problem?: string;
  /** While it is in the future, the file is being rewritten. */
  waitsUntil = 0;
  private current?: OpenLog;
  private rotated: OpenLog[] = [];
  private checkedAt = Date.now();
  private watcher?: fs.FSWatcher;

  /** With nothing `saved`, it starts at the end. */
  constructor(
    private readonly file: string,
    private readonly take: (line: string) => void,
    private readonly wake: () => void,
    saved?: Progress,
  ) {
    this.watch();
    if (saved) {
      [this.lines, this.checkedAt] = [saved.lines, saved.checkedAt];
      this.current = saved.current && this.reopen(saved.current);
      this.rotated = saved.rotated.flatMap((position) => this.reopen(position) ?? []);
    } else {
      this.current = attempt(() => open(file));
      this.current?.seek(fs.fstatSync(this.current.fd).size);
    }
  }

  get progress(): Progress {
    const { lines, current, rotated, checkedAt } = this;
    return { lines, current: current?.position, rotated: rotated.map(({ position }) => position), checkedAt };
  }

  /** Does a little work, and says whether there may be more. */
  step(): boolean {
    try {
      this.watch();
      const more = this.readRotated() || this.readCurrent() || this.takeUpName();
      if (!more) this.problem = undefined;
      return more;
    } catch (error) {
      // Between a rotation and the next line there may be no file.
      this.problem = codeOf(error) === 'ENOENT' && this.current ? undefined : (codeOf(error) ?? messageOf(error));
      return false;
    }
  }

  private readonly count = (line: string) => {
    this.lines++;
    this.take(line);
  };

  private readRotated(): boolean {
    for (const log of this.rotated) {
      const outcome = log.read(this.count);
      if (outcome === 'more') return true;
      const isOver = fs.fstatSync(log.fd).nlink === 0 || Date.now() - log.grewAt > QUIET_MS;
      if (outcome === 'end' && !isOver && this.rotated.length <= ROTATED_KEPT) continue;
      this.rotated = this.rotated.filter((other) => other !== log);
      log.close();
    }
    return false;
  }

  private readCurrent(): boolean {
    const { current } = this;
    if (!current || Date.now() < this.waitsUntil) return false;
    const outcome = this.waitsUntil > 0 ? 'overwritten' : current.read(this.count);
    if (outcome === 'overwritten') return this.startAgain(current);
    this.checkedAt = Date.now();
    return outcome === 'more';
  }

  /** The file was truncated or rewritten where it lies. */
  private startAgain(log: OpenLog): boolean {
    const copy = this.findCopy(log);
    const end = copy ? Math.min(fs.fstatSync(copy.fd).size, log.offset) : log.offset;
    // What came between the copy and the truncation has been counted, and livefs puts it back just after the truncation.
    const late = log.recent.subarray(log.recent.length - (log.offset - end));
    const [first, lines] = [log.bytesAt(0, late.length), log.recentLines(true)];
    const isUnsettled = copy ? first.length < late.length : lines.size > 0;
    this.waitsUntil = isUnsettled && this.waitsUntil === 0 ? Date.now() + SETTLE_MS : 0;
    if (this.waitsUntil > 0) {
      copy?.close();
      setTimeout(this.wake, SETTLE_MS + 1);
      return false;
    }
    if (copy) {
      copy.seek(end);
      this.rotated.push(copy);
      log.seek(first.equals(late) ? late.length : 0);
    } else log.seekPast(lines, 3);
    return true;
  }

  private takeUpName(): boolean {
    const old = this.current;
    if (this.waitsUntil > 0 || String(fs.statSync(this.file, { bigint: true }).ino) === old?.ino) return false;
    const opened = open(this.file);
    const known = [old, ...this.rotated].find((log) => log?.ino === opened.ino);
    if (known) opened.close();
    const next = (this.current = known ?? opened);
    if (!old || next === old) return true;
    while (old.read(this.count) === 'more');
    old.grewAt = Date.now();
    this.rotated = [...this.rotated.filter((log) => log !== next), old];
    const [gone, come] = [fs.fstatSync(old.fd), fs.fstatSync(next.fd)];
    // A file that was there before the old one lost its name is a rewrite, as by `sed -i`.
    const isRewrite = come.birthtimeMs > 0 && come.birthtimeMs <= gone.ctimeMs;
    if (gone.nlink === 0 && !known) next.seekPast(old.recentLines(!isRewrite), isRewrite ? 1 : 3);
    return true;
  }

  /** The log and the files that it may have been rotated to. */
  private siblings(): { file: string; stat: fs.BigIntStats }[] {
    const [folder, stem] = [path.dirname(this.file), path.parse(this.file).name];
    return (attempt(() => fs.readdirSync(folder)) ?? [])
      .filter((name) => name.startsWith(stem))
      .map((name) => path.join(folder, name))
      .flatMap((file) => attempt(() => ({ file, stat: fs.statSync(file, { bigint: true }) })) ?? []);
  }

  private reopen({ ino, offset, last }: Position): OpenLog | undefined {
    const file = this.siblings().find(({ stat }) => String(stat.ino) === ino)?.file;
    const log = file === undefined ? undefined : attempt(() => open(file));
    const known = Buffer.from(last, 'base64');
    log?.seek(offset);
    if (log && (log.recent.length < known.length || !log.recent.subarray(-known.length).equals(known)))
      log.seek(offset, known);
    return log;
  }

  /** Where copytruncate has put the lines that were not yet read. */
  private findCopy(log: OpenLog): OpenLog | undefined {
    const isRead = (ino: bigint) => [log, ...this.rotated].some((each) => each.ino === String(ino));
    const fresh = this.siblings()
      .filter(({ stat }) => !isRead(stat.ino) && Number(stat.mtimeMs) > this.checkedAt - SLACK_MS)
      .sort((a, b) => Number(b.stat.mtimeNs - a.stat.mtimeNs));
    for (const { file } of fresh) {
      const copy = attempt(() => open(file));
      if (copy?.isCopyOf(log)) return copy;
      copy?.close();
    }
    return undefined;
  }

  /** Without a watch, the look that is taken each second has to do. */
  private watch(): void {
    const stem = path.parse(this.file).name;
    const changed = (_: unknown, name: string | null) => (name?.startsWith(stem) ?? true) && this.wake();
    this.watcher ??= attempt(() => fs.watch(path.dirname(this.file), changed))?.on(
      'error',
      () => (this.watcher = undefined),
    );
  }
}
