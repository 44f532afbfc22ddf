import type { EarlierAppends } from '../rewrite/stage.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { toRecorded } from '../vfs/moments.js';
import type { AppendLog } from './append-log.js';
import type { Process } from './jobs.js';
import type { Ledger } from './ledger.js';
import type { JobRead } from './reads.js';

/** A copy of what others appended between a job's read and the start of its rewrite. */
export class Gathered implements EarlierAppends {
  private readAgain = false;

  constructor(
    private readonly ledger: Ledger,
    readonly fd: number,
    private readonly size: number,
    private readonly log: AppendLog,
    private readonly found: JobRead,
    private readonly writer: Process,
    private readonly since: number,
  ) {}

  toRecord() {
    const { fd, size, readAgain, log, found, writer, since } = this;
    return ['gathered', fd, readAgain ? 0 : size, log, found, writer, toRecorded(since)] as const;
  }

  /** In `cat f; grep x f > f` the filter has seen them after all. */
  length(): number {
    this.readAgain ||= this.log.reads.again(this.writer, this.since);
    checkpoint.changed(this);
    return this.readAgain ? 0 : this.size;
  }

  end(carried: number): void {
    this.ledger.carried('rewrite', carried, this.found);
    checkpoint.close(this.fd);
  }
}
