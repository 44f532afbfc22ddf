/** The keeper behind `--daemon` and behind the library. To its parent it is what server/child.ts is without one. */
import { runForParent } from '../server/parent.js';
import { Keeper } from './keeper.js';
import { ServerProcess } from './server-process.js';

export function keepForParent(): Promise<number> {
  const first = new ServerProcess();
  return runForParent(async (occasion) => {
    const keeper = new Keeper(occasion);
    const { metricsUrl, warnings } = await keeper.mount(first);
    return { metricsUrl, warnings, stop: () => keeper.stop(), status: keeper.keep() };
  });
}
