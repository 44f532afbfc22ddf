import fs from 'node:fs';
import path from 'node:path';
import type { CommandModule } from 'yargs';
import { ATTACH_FILE } from '../attach/protocol.js';
import { aligned } from '../stats/format.js';
import { attempt, codeOf, messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import { INDEX, type IndexRow } from '../views/history-version.js';

export const FILE = { type: 'string', demandOption: true, describe: 'a file on a livefs mount' } as const;

const EVENTS: Record<IndexRow['event'], string> = {
  open: 'overwritten',
  truncate: 'truncated',
  rewrite: 'rewritten',
  edit: 'edited',
  drain: 'drained',
  rename: 'replaced by a rename',
  save: 'replaced by a save',
  killed: 'unfinished: killed',
  failed: 'unfinished: failed',
  abandoned: 'unfinished: never committed',
  uncarried: 'unfinished: appends not carried',
};

/** The top of a stats tree is known by the file through which programs attach. */
function isStat(file: string): boolean {
  const folder = path.dirname(file);
  return folder !== file && (fs.existsSync(path.join(folder, 'self', ATTACH_FILE)) || isStat(folder));
}

/** The path of a view of `file`. Views are never listed, and a real file of the same name would be taken for it. */
export function viewOf(file: string, suffix: string): string {
  const stat = attempt(() => fs.statSync(file));
  if (!stat) throw new Error(`cannot find ${file}; deleting a file deletes its history`);
  if (!stat.isFile()) throw new Error(`${file} is not a regular file, and only those have a history`);
  const real = fs.realpathSync.native(file);
  if (isStat(real))
    throw new Error(
      `${file} is in the stats tree, which keeps no versions; a metric's recent values are in series/NAME@past/15m`,
    );
  const view = real + suffix;
  if (attempt(() => fs.readdirSync(path.dirname(view)))?.includes(path.basename(view)))
    throw new Error(`a real file named ${view} is in the way; rename it`);
  return view;
}

export function readHistory(file: string): { folder: string; rows: IndexRow[] } {
  const folder = viewOf(file, '@history');
  try {
    return { folder, rows: JSON.parse(fs.readFileSync(path.join(folder, INDEX), 'utf8')) as IndexRow[] };
  } catch (error) {
    if (codeOf(error) === 'ENOENT')
      throw new Error(`${file} is not on a livefs mount; history is kept under livefs protect, or mount --history`);
    if (codeOf(error) === 'ENAMETOOLONG') throw new Error(`${file} has too long a name for a view; rename it first`);
    if (codeOf(error) === 'EACCES') throw new Error(`you may not read ${file}, nor therefore its history`);
    throw new Error(`cannot read the history of ${file}: ${codeOf(error) ?? messageOf(error)}`);
  }
}

/** In the reader's time zone, to the second. */
export function localTime(iso: string): string {
  const time = new Date(iso);
  return new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 19).replace('T', ' ');
}

function table(rows: IndexRow[]): string {
  const cells = rows.map(({ version, time, size, event, command, pid, uid }) => [
    String(version),
    localTime(time),
    String(size),
    (EVENTS[event] as string | undefined) ?? printable(event),
    `${printable(command ?? '?')} (${pid === null ? '' : `pid ${pid}, `}uid ${uid})`,
  ]);
  return aligned([['VERSION', 'WHEN', 'BYTES', 'WHAT', 'BY'], ...cells], [false, false, true, false, false]);
}

export const noVersions = (file: string): string =>
  `${file} has no earlier versions; they are kept under livefs protect, or mount --history`;

export const historyCommand: CommandModule<object, { file: string; json?: boolean }> = {
  command: 'history <file>',
  describe: "list a file's earlier versions",
  builder: (parser) =>
    parser
      .positional('file', FILE)
      .option('json', { type: 'boolean', describe: 'print JSON' })
      .example('$0 history notes.txt', 'the versions themselves are in notes.txt@history/'),
  handler({ file, json }) {
    const { rows } = readHistory(file);
    if (json) process.stdout.write(`${JSON.stringify(rows, null, 2)}\n`);
    else if (rows.length > 0) process.stdout.write(table(rows));
    else process.stderr.write(`livefs: ${printable(noVersions(file))}\n`);
  },
};
