import type { CommandModule } from 'yargs';
import type { Request, Restored } from '../history/undo/protocol.js';
import { UsageError } from '../server/options.js';
import { messageOf } from '../vfs/errors.js';
import { complain, counted, Interrupted, localTime, parseSince, SINCE, targetsOf, type Target } from './ask-history.js';

type Wish = Omit<Request, 'path'>;

/** More files than this are only counted, unless it is a dry run. */
const MOST_LISTED = 20;
const PROGRESS_MS = { first: 1000, terminal: 200, other: 5000 };
const MOST_RESTARTS = 5;

function describe(name: string, { row, wasMissing }: Restored, dryRun = false): string {
  if (row.kind === 'folder') return `${name}/ ${dryRun ? 'would come' : 'is'} back`;
  const what = row.unfinished
    ? 'the unfinished output of'
    : `the ${row.kind === 'symlink' ? 'target' : 'content'} that it had until`;
  const verb = wasMissing ? `${dryRun ? 'would come' : 'is'} back, with` : dryRun ? 'would get' : 'has';
  return `${name} ${verb} ${what} ${localTime(row.time)}${row.kind === 'symlink' ? '' : ` (${row.size} bytes)`}`;
}

/** Shows nothing during a short undo. On a terminal it keeps to one line. */
class Progress {
  private next = performance.now() + PROGRESS_MS.first;
  private isShown = false;

  show(done: number, total: number): void {
    const { isTTY } = process.stderr;
    if (performance.now() < this.next) return;
    this.next = performance.now() + (isTTY ? PROGRESS_MS.terminal : PROGRESS_MS.other);
    process.stderr.write(
      `${isTTY ? '\r' : ''}livefs: ${done.toLocaleString('en')} of ${total.toLocaleString('en')}${isTTY ? '' : '\n'}`,
    );
    this.isShown = isTTY;
  }

  clear(): void {
    if (this.isShown) process.stderr.write('\r\x1b[K');
  }
}

/** What came of one path. */
class Outcome {
  readonly listed: string[] = [];
  readonly counts = { files: 0, folders: 0 };
  notes: string[] = [];
  failures: string[] = [];
  /** Known for a folder or a time. Such an undo can be asked for again, and goes on where it was. */
  total?: number;

  constructor(
    private readonly target: Target,
    private readonly wish: Wish,
  ) {}

  gather(progress: Progress): void {
    const { target, wish } = this;
    let done = 0;
    this.failures = [];
    for (const line of target.ask(wish)) {
      if (line.type === 'folder') this.total = line.total;
      else if (this.total !== undefined) progress.show(++done, this.total);
      if ('text' in line) (line.type === 'note' ? this.notes : this.failures).push(target.words(line));
      if (line.type === 'restored') this.add(target.shown(line.path), line);
    }
  }

  print(): void {
    const { target, wish, counts, listed, total, failures } = this;
    const count = counts.files + counts.folders;
    const lines = wish.dryRun || count <= MOST_LISTED ? listed : [];
    const what = `${counted(counts.files, 'file')}${counts.folders > 0 ? ` and ${counted(counts.folders, 'folder')}` : ''}`;
    const when = wish.since === undefined ? '' : `, as of ${localTime(wish.since / 1000)}`;
    if (total !== undefined && count > 0)
      lines.push(`${target.shown()}: ${wish.dryRun ? 'would restore' : 'restored'} ${what}${when}`);
    if (count + failures.length === 0)
      lines.push(
        total === undefined
          ? `${target.shown()} has that content already`
          : `${target.shown()}: nothing to restore${when}`,
      );
    if (lines.length > 0) process.stdout.write(`${lines.join('\n')}\n`);
    this.notes.forEach(complain);
  }

  private add(name: string, restored: Restored): void {
    const { dryRun } = this.wish;
    this.counts[restored.row.kind === 'folder' ? 'folders' : 'files']++;
    if (dryRun || this.listed.length < MOST_LISTED) this.listed.push(describe(name, restored, dryRun));
    if (restored.isLater) this.notes.push(`${name} was appended to or touched after that time, which is not undone`);
    if (restored.lostPresent)
      this.notes.push(
        `what ${name} had before ${dryRun ? 'would not be' : 'was not'} kept: history is off here, or has no room for it`,
      );
  }
}

/** Gives what could not be done. */
function undo(target: Target, wish: Wish): string[] {
  const [outcome, progress] = [new Outcome(target, wish), new Progress()];
  for (let restarts = 0; ; restarts++) {
    try {
      outcome.gather(progress);
    } catch (error) {
      const mayRepeat = outcome.total !== undefined && !wish.dryRun && restarts < MOST_RESTARTS;
      if (error instanceof Interrupted && mayRepeat) continue;
      outcome.failures.push(messageOf(error));
    }
    progress.clear();
    outcome.print();
    return outcome.failures;
  }
}

export const undoCommand: CommandModule<object, { paths?: string[]; since?: string; 'dry-run'?: boolean }> = {
  command: 'undo [paths..]',
  describe: 'bring back what was overwritten or deleted',
  builder: (parser) =>
    parser
      .positional('paths', {
        type: 'string',
        array: true,
        describe: 'files and deleted folders; or one file and a version',
      })
      .option('since', {
        ...SINCE,
        describe: 'give all files the content that they had at a time, such as 10m or 14:30',
      })
      .option('dry-run', { type: 'boolean', describe: 'list what would be restored, and change nothing' })
      .example('$0 undo notes.txt', 'a second undo takes the first back')
      .example('$0 undo notes.txt 3', 'a version from livefs history')
      .example('$0 undo . --since 10m', 'removes no file, and keeps what it replaces'),
  handler(args) {
    const targets = targetsOf(args, args.paths);
    const number = targets.length === 2 && /^\d+$/.test(targets[1]?.typed ?? '') ? targets.pop()?.typed : undefined;
    if (number?.startsWith('0')) throw new UsageError(`${number} is not a version: they count from 1, the newest`);
    const since = parseSince(args.since);
    if (number !== undefined && since !== undefined)
      throw new UsageError(`give a version or --since, not both; a file named ${number} is ./${number}`);
    const failures = targets.flatMap((target) =>
      undo(target, { verb: 'undo', since, number, dryRun: args['dry-run'] }),
    );
    failures.slice(0, -1).forEach(complain);
    if (failures.length > 0) throw new Error(failures.at(-1));
  },
};
