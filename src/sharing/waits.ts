import type { Caller } from '../vfs/types.js';
import { FsError } from '../vfs/errors.js';

/** Totals for one kind of conflict, across a mount. */
export class WaitStats {
  conflicts = 0;
  waiters = 0;
  seconds = 0;
}

/** One caller's place in a queue. It ends once: granted, refused or interrupted. */
export class Wait {
  readonly since = Date.now();
  readonly outcome: Promise<void>;
  private settle?: (error?: Error) => void;

  /** `leave` takes it out of its queue, however it ends. */
  constructor(stats: WaitStats, caller: Caller, leave: (granted: boolean) => void) {
    const start = performance.now();
    stats.waiters++;
    this.outcome = new Promise((resolve, reject) => {
      this.settle = (error) => {
        this.settle = undefined;
        stats.waiters--;
        stats.seconds += (performance.now() - start) / 1000;
        if (error) reject(error);
        else resolve();
        leave(!error);
      };
    });
    caller.onInterrupt(() => this.end(new FsError('EINTR')));
  }

  end(error?: Error): void {
    this.settle?.(error);
  }
}
