/** A child process that starts when it is first asked something, and ends when it has been idle for a while. */
import { spawn, type ChildProcess } from 'node:child_process';
import { installed } from '../installed.js';

export abstract class OnDemand {
  protected child?: ChildProcess;
  private idle?: NodeJS.Timeout;
  private readonly waiting: ((result: unknown) => void)[] = [];

  /** With no `idleMs`, it stays. */
  constructor(protected idleMs?: number) {}

  protected abstract start(): ChildProcess;
  protected abstract end(child: ChildProcess): void;

  /** It answers in order, each time with a list of one result. That is undefined if the child has gone. */
  protected ask(question: unknown[]): Promise<unknown> {
    clearTimeout(this.idle);
    return new Promise((resolve) => {
      try {
        (this.child ??= this.start()).send(question, () => undefined);
        this.waiting.push(resolve);
      } catch {
        resolve(undefined);
      }
    });
  }

  protected stop(): void {
    if (this.child) this.end(this.child);
    this.child = undefined;
    for (const resolve of this.waiting.splice(0)) resolve(undefined);
  }

  /** `descriptors` are the child's from 3 on. */
  protected spawn(script: string, ...descriptors: number[]): ChildProcess {
    // Node's own path may lead into the mount, and this thread waits until the child has started.
    const child = spawn('/proc/self/exe', [installed(script)], {
      env: {},
      cwd: '/',
      // A Ctrl-C that stops the server must leave it to do the unmounting.
      detached: true,
      stdio: ['ignore', 'ignore', 'ignore', ...descriptors, 'ipc'],
    });
    const ended = () => this.child === child && this.stop();
    return child
      .on('error', ended)
      .on('exit', ended)
      .on('message', ([result]: unknown[]) => {
        if (this.child !== child) return;
        this.waiting.shift()?.(result ?? undefined);
        if (this.waiting.length === 0 && this.idleMs) this.idle = setTimeout(ended, this.idleMs).unref();
      });
  }
}
