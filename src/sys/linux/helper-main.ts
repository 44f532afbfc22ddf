/** The helper process: see helper.ts. It ends when its channel closes. */
import { TASKS, type Tasks } from './helper-tasks.js';

process.title = 'livefs helper';
process.on('message', ([name, args]: [keyof Tasks, unknown[]]) => {
  let result: unknown;
  try {
    result = (TASKS[name] as (...args: unknown[]) => unknown)(...args);
  } catch {
    // The server takes no result for "unknown".
  }
  process.send?.([result], undefined, undefined, () => undefined);
});
