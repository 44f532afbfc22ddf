/** The serving process under a keeper. */
import { setsid } from '../sys/libc.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { messageOf } from '../vfs/errors.js';
import { KeeperLink } from './keeper-link.js';

function hold(link: KeeperLink): void {
  try {
    link.hold();
  } catch (error) {
    throw new Error(`cannot set up restarts: ${messageOf(error)}; mount it with --no-restart`);
  }
}

export async function serveForKeeper(): Promise<number> {
  const link = new KeeperLink();
  const starting = link.next('start');
  let usage: (error: unknown) => boolean = () => false;
  try {
    process.title = 'livefs server';
    hold(link);
    checkpoint.enabled = true;
    const [{ serve }, { Succession }, { UsageError }] = await Promise.all([
      import('./server.js'),
      import('./succession.js'),
      import('./options.js'),
    ]);
    usage = (error) => error instanceof UsageError;
    const start = await starting;
    if (!start) return 1;
    const succession = await Succession.begin(link, start);
    const server = await serve(succession.settings, { ...start, succession });
    if (start.automount) setsid();
    link.on('stop', () => void server.stop());
    link.on('leave', () => void server.leave());
    void link.lost.then(() => server.keeperEnded(start.application !== undefined));
    void link.send({ type: 'ready', metricsUrl: server.metricsUrl, warnings: server.warnings });
    await server.stopped;
    return 0;
  } catch (error) {
    await link.send({ type: 'failed', message: messageOf(error), usage: usage(error) });
    return 1;
  }
}
