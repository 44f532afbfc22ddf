import type { CommandModule } from 'yargs';
import type { Line, Row } from '../history/undo/protocol.js';
import { UsageError } from '../server/options.js';
import { aligned } from '../stats/format.js';
import { printable, printableJson } from '../vfs/names.js';
import { complain, localTime, parseSince, SINCE, targetsOf, textOf, type Target } from './ask-history.js';

const EVENTS: Record<Row['event'], string> = {
  open: 'overwritten',
  truncate: 'truncated',
  write: 'written in place',
  rewrite: 'rewritten',
  edit: 'edited',
  drain: 'drained',
  rename: 'replaced by a rename',
  save: 'replaced by a save',
  delete: 'deleted',
  killed: 'unfinished: killed',
  failed: 'unfinished: failed',
  abandoned: 'unfinished: never committed',
  uncarried: 'unfinished: appends not carried',
};

/** WHEN, BYTES, WHAT and BY. */
function cellsOf({ time, size, event, kind, command, pid, uid }: Row): string[] {
  const what = (EVENTS[event] as string | undefined) ?? printable(event);
  return [
    localTime(time),
    kind === 'folder' ? '-' : String(size),
    kind === undefined ? what : kind === 'missed' ? `${what}, not kept` : `${kind} ${what}`,
    `${printable(command ?? '?')} (${pid === null ? '' : `pid ${pid}, `}uid ${uid})`,
  ];
}

function print(target: Target, lines: Line[], json: boolean): void {
  const isFolder = lines.some(({ type }) => type === 'folder');
  const rows = lines.filter((line) => line.type === 'row');
  const notes = lines.filter((line) => 'text' in line);
  const [failure] = notes.filter(({ type }) => type === 'failed');
  if (failure) throw new Error(target.words(failure));
  if (json) {
    const all = rows.map(({ path, row }) => (isFolder ? { path: textOf(target.below(path)), ...row } : row));
    return void process.stdout.write(`${printableJson(JSON.stringify(all, null, 2))}\n`);
  }
  if (rows.length === 0)
    return complain(target.words(notes[0] ?? { path: '', text: 'history has nothing under %s for that time' }));
  const heads = ['WHEN', 'BYTES', 'WHAT', 'BY'];
  const table = isFolder
    ? aligned(
        [[...heads, 'PATH'], ...rows.map(({ path, row }) => [...cellsOf(row), target.shown(path)])],
        [false, true, false, false, false],
      )
    : aligned(
        [['VERSION', ...heads], ...rows.map(({ row }) => [String(row.version ?? '-'), ...cellsOf(row)])],
        [false, false, true, false, false],
      );
  process.stdout.write(table);
}

export const historyCommand: CommandModule<object, { path?: string; json?: boolean; since?: string }> = {
  command: 'history [path]',
  describe: "list a file's earlier versions, or what was destroyed in a folder",
  builder: (parser) =>
    parser
      .positional('path', {
        type: 'string',
        describe: 'a file or a folder on a livefs mount; it may have been deleted',
      })
      .option('since', { ...SINCE, describe: 'only what is later than a time, such as 10m or 14:30' })
      .option('json', { type: 'boolean', describe: 'print JSON' })
      .example('$0 history notes.txt', 'the versions themselves are in notes.txt@history/')
      .example('$0 history . --since 1h', ''),
  handler(args) {
    const [target, more] = targetsOf(args, args.path);
    if (!target || more) throw new UsageError('name one file or folder (see livefs --help)');
    const request = { verb: 'history', since: parseSince(args.since) } as const;
    const lines = [...target.ask(request)];
    const real = target.isSymlink && lines.every(({ type }) => type === 'note') ? target.resolved() : undefined;
    if (!real) return print(target, lines, args.json ?? false);
    if (!args.json) complain(`${target.shown()} is a symlink; this is the history of ${real.shown()}`);
    print(real, [...real.ask(request)], args.json ?? false);
  },
};
