/**
 * A child process for notifications that wait for a folder's lock, where there is no keeper to send them.
 *
 * No signal ends that wait. A server that was killed in it would keep the device open, so the lock's holder would wait
 * for its answer for ever. This process outlives the server just long enough to fail that request.
 */
import type { ChildProcess } from 'node:child_process';
import fs from 'node:fs';
import { bind, check } from '../libc.js';
import { OnDemand } from './on-demand.js';

const ioctl = bind('int ioctl(int, unsigned long, const void *)');

const CLONE = 0x8004e500;
const IDLE_MS = 10_000;

export class NotifierProcess extends OnDemand {
  constructor(private readonly device: number) {
    super(IDLE_MS);
  }

  /** They go out in order. False if the process could not be started, or has gone. */
  async send(messages: Buffer[]): Promise<boolean> {
    return (await this.ask(messages.map((message) => message.toString('base64')))) === true;
  }

  close(): void {
    this.stop();
  }

  /** It gets a clone of the device, so that the requests which the server has read still end with the server. */
  protected start(): ChildProcess {
    const clone = fs.openSync('/dev/fuse', fs.constants.O_RDWR | fs.constants.O_NONBLOCK);
    try {
      check(ioctl(clone, CLONE, new Uint8Array(Uint32Array.of(this.device).buffer)));
      return this.spawn('sys/linux/notifier-main.js', clone);
    } finally {
      fs.closeSync(clone);
    }
  }

  protected end(child: ChildProcess): void {
    if (child.connected) child.disconnect();
  }
}
