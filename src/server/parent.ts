/** The life of the child process behind `--daemon` and behind the library. */
import { once } from 'node:events';
import { setsid } from '../sys/libc.js';
import { messageOf } from '../vfs/errors.js';
import type { Occasion } from './keeper-messages.js';
import type { FromServer, ToServer } from './messages.js';
import { UsageError } from './options.js';

export interface Mounted {
  readonly metricsUrl?: string;
  readonly warnings: string[];
  /** The exit status, once the mount has ended. */
  readonly status: Promise<number>;
  stop(): void;
}

/** A message to a parent that has gone is simply lost. */
function send(message: FromServer): Promise<void> {
  return new Promise((resolve) => process.send?.(message, undefined, undefined, () => resolve()));
}

export async function runForParent(mount: (occasion: Occasion) => Promise<Mounted>): Promise<number> {
  const orphaned = once(process, 'disconnect');
  const [start] = (await Promise.race([once(process, 'message'), orphaned])) as [ToServer?];
  if (start?.type !== 'start') return 1;
  const { settings, application, automount } = start;
  try {
    const mounted = await mount(
      application
        ? { settings, logLevel: 'warn', application }
        : { settings, logLevel: 'info', launcher: process.ppid, automount },
    );
    if (automount) setsid();
    if (application) {
      process.on('message', (message: ToServer) => message.type === 'stop' && mounted.stop());
      void orphaned.then(() => mounted.stop());
    }
    void send({ type: 'ready', metricsUrl: mounted.metricsUrl, warnings: mounted.warnings });
    return await mounted.status;
  } catch (error) {
    await send({ type: 'failed', message: messageOf(error), usage: error instanceof UsageError });
    return 1;
  }
}
