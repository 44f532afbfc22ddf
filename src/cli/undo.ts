import fs from 'node:fs';
import path from 'node:path';
import type { CommandModule } from 'yargs';
import { UsageError } from '../server/options.js';
import { codeOf, messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import type { IndexRow } from '../views/history-version.js';
import { FILE, localTime, noVersions, readHistory, viewOf } from './history.js';

const CHUNK = 1 << 20;

function choose(file: string, rows: IndexRow[], asked?: string): IndexRow {
  const row = rows.find(({ version, id, unfinished }) =>
    asked === undefined ? !unfinished : asked === String(version) || asked === id,
  );
  if (row) return row;
  if (rows[0] === undefined) throw new Error(noVersions(file));
  if (asked !== undefined) throw new Error(`${file} has no version ${asked}; livefs history lists those that it has`);
  throw new Error(`${file} has only unfinished output; to restore that, give its number, such as ${rows[0].version}`);
}

function whyNot(error: unknown, version: string): string {
  const code = codeOf(error);
  if (code === 'EBUSY')
    return `a program has it open for writing, or holds it under a share mode; stop that, or read ${version}`;
  if (code === 'EACCES') return 'you may not write to it';
  if (code === 'EROFS') return 'the mount is read-only';
  return `${code ?? messageOf(error)}; the mount's .livefs/self/errors may say why`;
}

/** On this thread, since the mount names a writer by its thread. */
function restore(version: string, rewrite: string): void {
  const from = fs.openSync(version, 'r');
  const to = fs.openSync(rewrite, 'r+');
  const buffer = Buffer.allocUnsafe(CHUNK);
  for (let count = fs.readSync(from, buffer); count > 0; count = fs.readSync(from, buffer))
    fs.writeFileSync(to, buffer.subarray(0, count));
  fs.fsyncSync(to);
  fs.closeSync(to);
}

export const undoCommand: CommandModule<object, { file: string; number?: string }> = {
  command: 'undo <file> [number]',
  describe: 'bring back an earlier version of a file',
  builder: (parser) =>
    parser
      .positional('file', FILE)
      .positional('number', { type: 'string', describe: 'from livefs history (the newest that is not unfinished)' })
      .example('$0 undo notes.txt', 'a second undo takes the first back')
      .example('$0 undo notes.txt 3', ''),
  handler({ file, number }) {
    if (number !== undefined && !/^[1-9]\d*$/.test(number))
      throw new UsageError(`${number} is not a version: they count from 1, the newest`);
    const { folder, rows } = readHistory(file);
    const row = choose(file, rows, number);
    // By its id, since another overwrite would move the numbers.
    const [version, rewrite] = [path.join(folder, row.id), viewOf(file, '@rewrite')];
    const replaces = fs.statSync(file).size > 0;
    process.title = 'livefs undo';
    try {
      restore(version, rewrite);
    } catch (error) {
      throw new Error(`cannot restore ${file}: ${whyNot(error, version)}`);
    }
    const what = row.unfinished ? 'the unfinished output of' : 'the content that it had until';
    process.stdout.write(`${printable(file)} has ${what} ${localTime(row.time)} (${row.size} bytes)\n`);
    if (replaces && readHistory(file).rows[0]?.id === rows[0]?.id)
      process.stderr.write('livefs: what it had before was not kept: history is off here, or has no room for it\n');
  },
};
