/** The process behind command-runner.ts. */
import { messageOf } from '../vfs/errors.js';
import type { Order, Result } from './command-runner.js';
import { Commands } from './command.js';

const commands = new Commands();
const answer = (result: Result) => process.send?.(result, undefined, undefined, () => undefined);

process.title = 'livefs commands';
process.on('disconnect', () => commands.endAll());
process.on('message', ([id, ...command]: Order) => {
  void commands
    .run(...command)
    .catch(messageOf)
    .then((result) => answer([id, result]));
});
