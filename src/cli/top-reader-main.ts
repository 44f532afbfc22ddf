/**
 * The process that makes all of `livefs top`'s calls into a mount. One that is never answered would keep a process from
 * ending. The server knows this one by its name, and so can tell top's calls from the others.
 */
import fs from 'node:fs/promises';
import { TOP_READER } from '../vfs/activity.js';
import { codeOf, messageOf } from '../vfs/errors.js';

const calls = {
  read: (path: string) => fs.readFile(path, 'utf8'),
  realpath: (path: string) => fs.realpath(path),
  mode: async (path: string) => (await fs.stat(path)).mode,
  list: async (path: string) =>
    (await fs.readdir(path, { withFileTypes: true })).map((entry) => ({
      name: entry.name,
      folder: entry.isDirectory(),
    })),
};

export type Calls = typeof calls;

process.title = TOP_READER;
// Node's own exit would wait for the calls under way.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
process.on('message', ([id, call, path]: [number, keyof Calls, string]) => {
  calls[call](path).then(
    (result) => process.send?.({ id, result }),
    (error: unknown) => process.send?.({ id, error: { code: codeOf(error), message: messageOf(error) } }),
  );
});
