/**
 * A child process for calls that can wait for the mount: those into it, and looks at other processes.
 * It holds nothing of the server's, so whatever it waits for, killing the server ends the wait.
 */
import type { ChildProcess } from 'node:child_process';
import type { Tasks } from './helper-tasks.js';
import { OnDemand } from './on-demand.js';

const IDLE_MS = 60_000;

class Helper extends OnDemand {
  get pid(): number | undefined {
    return this.child?.pid;
  }

  /** While it is, this process must start no program itself. */
  get isKept(): boolean {
    return this.idleMs === undefined;
  }

  /** Tasks run one at a time. The result is undefined if the task failed or the helper has gone. */
  run<Name extends keyof Tasks>(name: Name, ...args: Parameters<Tasks[Name]>) {
    return this.ask([name, args]) as Promise<ReturnType<Tasks[Name]> | undefined>;
  }

  /** Starts it now, and for good. Starting a program closes copies of our descriptors, which a frozen filesystem holds up. */
  keep(): void {
    this.idleMs = undefined;
    this.child ??= this.start();
  }

  /** Ends it, unless it is kept. */
  dismiss(): void {
    if (!this.isKept) this.stop();
  }

  protected start(): ChildProcess {
    return this.spawn('sys/linux/helper-main.js');
  }

  protected end(child: ChildProcess): void {
    child.kill('SIGKILL');
  }
}

export const helper = new Helper(IDLE_MS);
