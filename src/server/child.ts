/** The serving process behind `--daemon` and behind the library. */
import { once } from 'node:events';
import { messageOf } from '../vfs/errors.js';
import type { FromServer, ToServer } from './messages.js';
import { UsageError } from './options.js';
import { serve } from './server.js';

/** A message to a parent that has gone is simply lost. */
function send(message: FromServer, sent: () => void = () => undefined): void {
  process.send?.(message, undefined, undefined, sent);
}

export async function serveForParent(): Promise<number> {
  const orphaned = once(process, 'disconnect');
  const [start] = (await Promise.race([once(process, 'message'), orphaned])) as [ToServer?];
  if (start?.type !== 'start') return 1;
  const { settings, application } = start;
  try {
    const server = await serve(
      settings,
      application ? { logLevel: 'warn', application } : { logLevel: 'info', launcher: process.ppid },
    );
    if (application) {
      process.on('message', (message: ToServer) => message.type === 'stop' && void server.stop());
      void orphaned.then(() => server.stop());
    }
    send({ type: 'ready', metricsUrl: server.metricsUrl, warnings: server.warnings });
    await server.stopped;
    return 0;
  } catch (error) {
    await new Promise<void>((resolve) =>
      send({ type: 'failed', message: messageOf(error), usage: error instanceof UsageError }, resolve),
    );
    return 1;
  }
}
