/**
 * A child process for calls that can wait for the mount: those into it, and looks at other processes.
 * It holds nothing of the server's, so whatever it waits for, killing the server ends the wait.
 * It starts when it is first needed, and ends when it has been idle for a minute.
 */
import { spawn, type ChildProcess } from 'node:child_process';
import { installed } from '../installed.js';
import type { Tasks } from './helper-tasks.js';

const IDLE_MS = 60_000;

class Helper {
  private child?: ChildProcess;
  private kept = false;
  private idle?: NodeJS.Timeout;
  private readonly waiting: ((result: unknown) => void)[] = [];

  get pid(): number | undefined {
    return this.child?.pid;
  }

  /** While it is, this process must start no program itself. */
  get isKept(): boolean {
    return this.kept;
  }

  /** Tasks run one at a time. The result is undefined if the task failed or the helper has gone. */
  run<Name extends keyof Tasks>(
    name: Name,
    ...args: Parameters<Tasks[Name]>
  ): Promise<ReturnType<Tasks[Name]> | undefined> {
    clearTimeout(this.idle);
    return new Promise((resolve) => {
      try {
        (this.child ??= this.start()).send([name, args], () => undefined);
        this.waiting.push(resolve as (result: unknown) => void);
      } catch {
        resolve(undefined);
      }
    });
  }

  /** Starts it now, and for good. Starting a program closes copies of our descriptors, which a frozen filesystem holds up. */
  keep(): void {
    this.kept = true;
    this.child ??= this.start();
  }

  /** Ends it, unless it is kept. */
  dismiss(): void {
    if (!this.kept) this.stop();
  }

  private stop(): void {
    this.child?.kill('SIGKILL');
    this.child = undefined;
    for (const resolve of this.waiting.splice(0)) resolve(undefined);
  }

  private start(): ChildProcess {
    // Node's own path may lead into the mount, and this thread waits until the child has started.
    const child = spawn('/proc/self/exe', [installed('sys/linux/helper-main.js')], {
      env: {},
      cwd: '/',
      // A Ctrl-C that stops the server must leave it to do the unmounting.
      detached: true,
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    const ended = () => this.child === child && this.stop();
    return child
      .on('error', ended)
      .on('exit', ended)
      .on('message', ([result]: unknown[]) => {
        if (this.child !== child) return;
        this.waiting.shift()?.(result ?? undefined);
        if (this.waiting.length === 0 && !this.kept) this.idle = setTimeout(ended, IDLE_MS).unref();
      });
  }
}

export const helper = new Helper();
