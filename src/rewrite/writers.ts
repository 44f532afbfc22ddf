import { constants } from 'node:os';
import { exitSignal, nameOfThread, processOf } from '../sys/process.js';
import { checkpoint } from '../vfs/checkpoint.js';
import type { Recorded } from '../vfs/record-format.js';

/**
 * Tells whether a signal left a file unfinished: it killed the opener, or it killed a writer and
 * nobody wrote afterwards.
 *
 * A shell hands its output to every child. A script that goes on after one of them was killed has
 * dealt with that, and SIGPIPE is how a child is told that it has done enough (`yes | head`).
 */
export class Writers {
  /** The name of the process that wrote last, or else of the opener. */
  command?: string;
  private opener: number;
  private openerKilled?: number;
  private writerKilled?: number;
  private written = false;
  private readonly processes = new Set<number>();
  private lastThread?: number;

  /** Its facts are part of the record of `owner`. */
  constructor(
    opener: number,
    private readonly owner?: Recorded,
  ) {
    this.opener = this.identify(opener);
  }

  get killedBy(): number | undefined {
    return this.openerKilled ?? this.writerKilled;
  }

  get anyWrite(): boolean {
    return this.written;
  }

  wrote(thread: number): void {
    if (thread === this.lastThread && this.writerKilled === undefined) return;
    this.changed();
    this.written = true;
    // The kernel writes a dead process's mapped pages back in nobody's name.
    if (thread === 0) return;
    this.writerKilled = undefined;
    if (thread !== this.lastThread) this.processes.add(this.identify((this.lastThread = thread)));
  }

  /** Call it during the close itself: only then can the thread's end still be seen. */
  closing(thread: number): void {
    const signal = exitSignal(thread);
    if (signal === undefined) return;
    this.changed();
    const pid = processOf(thread);
    // With nothing written at all, any holder may have been a writer who never got that far.
    const wrote = this.processes.delete(pid) || !this.written;
    if (signal === 0) return;
    if (pid === this.opener) this.openerKilled = signal;
    else if (wrote && signal !== constants.signals.SIGPIPE) this.writerKilled = signal;
  }

  /** For a record. */
  facts() {
    const { command, opener, openerKilled, writerKilled, written, processes } = this;
    return { command, opener, openerKilled, writerKilled, written, processes: [...processes] };
  }

  resume(facts: WriterFacts): void {
    ({ command: this.command, opener: this.opener, written: this.written } = facts);
    ({ openerKilled: this.openerKilled, writerKilled: this.writerKilled } = facts);
    for (const pid of facts.processes) this.processes.add(pid);
  }

  private changed(): void {
    if (this.owner) checkpoint.changed(this.owner);
  }

  private identify(thread: number): number {
    this.command = nameOfThread(thread);
    return processOf(thread);
  }
}

export type WriterFacts = ReturnType<Writers['facts']>;
