import { exitSignal, processOf } from '../sys/process.js';

/**
 * Tells whether a file was left unfinished by a process that a signal killed.
 *
 * A shell hands its output to every child, and most of them never write to it. The death of such
 * a bystander (`yes` in `yes | head`) must not throw away what the others wrote.
 */
export class Writers {
  /** Set once the content cannot be trusted. */
  private killed?: number;
  private bystanderKilled?: number;
  private anyWrite = false;
  private readonly processes = new Set<number>();
  private lastThread: number;

  constructor(opener: number) {
    this.processes.add(processOf((this.lastThread = opener)));
  }

  /** The signal. With nothing written at all, the bystander was a writer who never got that far. */
  get killedBy(): number | undefined {
    return this.killed ?? (this.anyWrite ? undefined : this.bystanderKilled);
  }

  wrote(thread: number): void {
    this.anyWrite = true;
    if (thread !== this.lastThread) this.processes.add(processOf((this.lastThread = thread)));
  }

  /** Call it during the close itself: only then can the thread's end still be seen. */
  closing(thread: number): void {
    const signal = exitSignal(thread);
    if (signal === undefined) return;
    const wrote = this.processes.delete(processOf(thread));
    if (signal === 0) return;
    if (wrote) this.killed = signal;
    else this.bystanderKilled = signal;
  }
}
