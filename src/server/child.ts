/** The serving process behind `--daemon` and behind the library, where there is no keeper. */
import { runForParent } from './parent.js';
import { serve } from './server.js';

export function serveForParent(): Promise<number> {
  return runForParent(async ({ settings, ...circumstances }) => {
    const server = await serve(settings, circumstances);
    const { metricsUrl, warnings, stopped } = server;
    return { metricsUrl, warnings, stop: () => void server.stop(), status: stopped.then(() => 0) };
  });
}
