/**
 * A child process for notifications that wait for a folder's lock, where there is no keeper to send them.
 *
 * No signal ends that wait. A server that was killed in it would keep the device open, so the lock's holder would wait
 * for its answer for ever. This process outlives the server just long enough to fail that request.
 * It starts when it is first needed, and ends when it has been idle for a while.
 */
import { spawn, type ChildProcess } from 'node:child_process';
import fs from 'node:fs';
import { installed } from '../installed.js';
import { bind, check } from '../libc.js';

const ioctl = bind('int ioctl(int, unsigned long, const void *)');

const CLONE = 0x8004e500;
const IDLE_MS = 10_000;

export class NotifierProcess {
  private child?: ChildProcess;
  private idle?: NodeJS.Timeout;
  private readonly waiting: ((sent: boolean) => void)[] = [];

  constructor(private readonly device: number) {}

  /** They go out in order. False if the process could not be started, or has gone. */
  send(messages: Buffer[]): Promise<boolean> {
    clearTimeout(this.idle);
    return new Promise((resolve) => {
      try {
        const encoded = messages.map((message) => message.toString('base64'));
        (this.child ??= this.start()).send(encoded, () => undefined);
        this.waiting.push(resolve);
      } catch {
        resolve(false);
      }
    });
  }

  /** For the end of the mount. */
  stop(): void {
    if (this.child?.connected) this.child.disconnect();
    this.child = undefined;
    for (const resolve of this.waiting.splice(0)) resolve(false);
  }

  /** It gets a clone of the device, so that the requests which the server has read still end with the server. */
  private start(): ChildProcess {
    const clone = fs.openSync('/dev/fuse', fs.constants.O_RDWR | fs.constants.O_NONBLOCK);
    try {
      check(ioctl(clone, CLONE, new Uint8Array(Uint32Array.of(this.device).buffer)));
      const child = spawn('/proc/self/exe', [installed('sys/linux/notifier-main.js')], {
        env: {},
        cwd: '/',
        detached: true,
        stdio: ['ignore', 'ignore', 'ignore', clone, 'ipc'],
      });
      const ended = () => this.child === child && this.stop();
      return child
        .on('error', ended)
        .on('exit', ended)
        .on('message', () => {
          if (this.child !== child) return;
          this.waiting.shift()?.(true);
          if (this.waiting.length === 0) this.idle = setTimeout(ended, IDLE_MS).unref();
        });
    } finally {
      fs.closeSync(clone);
    }
  }
}
