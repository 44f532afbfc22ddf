import type { EarlierAppends, NewContent, Stage } from '../rewrite/stage.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { toRecorded } from '../vfs/moments.js';
import type { AppendLog } from './append-log.js';
import type { Process } from './jobs.js';
import { Race } from './race.js';
import type { JobRead } from './reads.js';
import type { AppendTracker } from './tracker.js';

/** A copy of what others appended between a job's read and the start of its rewrite. */
export class Gathered implements EarlierAppends {
  @recorded private accessor readAgain = false;
  @recorded private accessor size: number;

  constructor(
    private readonly tracker: AppendTracker,
    readonly fd: number,
    size: number,
    private readonly log: AppendLog,
    private readonly found: JobRead,
    private readonly writer: Process,
    private readonly since: number,
  ) {
    this.size = size;
  }

  toRecord() {
    const { fd, size, readAgain, log, found, writer, since } = this;
    return ['gathered', fd, readAgain ? 0 : size, log, found, writer, toRecorded(since)] as const;
  }

  /** In `cat f; grep x f > f` the filter has seen them after all. */
  length(): number {
    this.readAgain ||= this.log.reads.again(this.writer, this.since);
    return this.readAgain ? 0 : this.size;
  }

  async judge(stage: Stage, content: NewContent, old: number): Promise<void> {
    const [race, length] = [this.raceOf(stage), this.length()];
    if (length === 0) return;
    await race.learnFrom(content, old);
    race.learn({ lacksRoom: stage.isShortOfRoom });
    if (race.reason === undefined) return;
    await race.report(stage.file, { fd: this.fd, pieces: [{ at: 0, length }] }, race.reason);
    this.found.read.skipTo(this.log.total);
    this.size = 0;
  }

  end(carried: number, stage?: Stage): void {
    if (stage) this.raceOf(stage).carried(stage.file, carried);
    checkpoint.close(this.fd);
  }

  /** The opener may have been a shell's child that had yet to run its command. */
  private raceOf(stage: Stage): Race {
    const process = { ...this.writer, name: stage.writers.command ?? this.writer.name };
    return new Race(this.tracker, 'rewrite', this.log, this.found, stage, process);
  }
}
