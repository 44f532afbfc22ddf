/** `logs:` in the server: it keeps the reader running, and saves and exports what that reports. */
import { spawn, type ChildProcess } from 'node:child_process';
import { resolve } from 'node:path';
import { Buckets } from '../metrics/buckets.js';
import { canonicalLabels, seriesOf, type Family } from '../metrics/model.js';
import type { OwnMetrics } from '../metrics/own.js';
import { due, type Steps } from '../metrics/steps.js';
import { ConfiguredPublisher } from '../publish/configured.js';
import type { Collector } from '../publish/scraper.js';
import type { PublicationStore } from '../publish/store.js';
import { formatSum } from '../publish/text.js';
import type { Entry, State } from '../stats/state/index.js';
import { beneath } from '../sys/covered.js';
import { installed } from '../sys/installed.js';
import { attempt } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { definitionOf, MOST_SERIES, OVERFLOW, type Log, type SavedMetric } from './rules.js';
import type { Progress } from './tailer.js';

const KEY = 'logs';
/** How long a scrape waits for the reader, and how long a mount does. */
const [ANSWER_MS, START_MS] = [1000, 5000];
const RESPAWN_MS = 1000;

export interface Saved {
  readonly logs: readonly (Progress & { readonly path: string; readonly problem?: string })[];
  readonly metrics: readonly SavedMetric[];
}

/** The first message, and then numbered questions. */
export type ToReader = { readonly logs: readonly (Log & { readonly file: string })[]; readonly saved?: Saved } | number;

export interface Report {
  /** Left out when nothing has changed. */
  readonly saved?: Saved;
  readonly overflowed: readonly string[];
  readonly answers?: number;
}

function* familiesOf(metrics: readonly SavedMetric[]): Steps<Family[]> {
  const families: Family[] = [];
  for (const { name, type, labelNames, buckets = [], series: saved } of metrics) {
    const series = [];
    for (const [labels, value, counts] of saved) {
      const text = canonicalLabels(
        labelNames.map((label, at) => [label, labels[at] ?? '']),
        1,
      );
      const spread = counts && new Buckets(buckets, counts, formatSum(value));
      series.push(seriesOf(text, spread?.count ?? (type === 'gauge' ? value : formatSum(value)), spread));
      if (due(4)) yield;
    }
    families.push({ name, type, help: 'From the lines of a log.', series });
  }
  return families;
}

export class Logs implements Collector {
  readonly names: ReadonlySet<string>;
  private readonly publisher: ConfiguredPublisher;
  private saved?: Saved;
  private state?: State;
  private child?: ChildProcess;
  private asking?: { readonly number: number; readonly answer: Promise<void>; readonly done: () => void };
  private questions = 0;
  private isSlow = false;
  private finished = false;
  private readonly overflowed = new Set<string>();

  constructor(
    private readonly logs: readonly Log[],
    private readonly source: string | undefined,
    store: PublicationStore,
    { counter, gauge }: OwnMetrics,
  ) {
    this.names = new Set(logs.flatMap(({ rules }) => rules.map(({ name }) => name)));
    this.publisher = new ConfiguredPublisher(store, "the config's logs");
    const each = (read: (log: Saved['logs'][number]) => number) => () =>
      (this.saved?.logs ?? []).map((log) => [{ path: log.path }, read(log)] as const);
    counter(
      'log_lines_total',
      'Lines that were read from a log.',
      each(({ lines }) => lines),
    );
    gauge(
      'log_error',
      'Whether a log cannot be read.',
      each(({ problem }) => Number(!this.child || problem !== undefined)),
    );
  }

  restore(state: State): void {
    this.state = state;
    const item = state.found.get(KEY);
    const saved = item && (JSON.parse(Buffer.concat(item.body).toString()) as Saved);
    const defined = new Set(this.logs.flatMap(({ rules }) => rules.map(definitionOf)));
    this.saved = saved && {
      logs: saved.logs
        .filter((log) => this.logs.some(({ path }) => path === log.path))
        .map((log) => ({ ...log, problem: undefined })),
      metrics: saved.metrics.filter((metric) => defined.has(definitionOf(metric))),
    };
    state.addSource(() => (this.saved ? [this.entry()] : []));
  }

  /** A new log starts at its end, so that must be found before anyone is told that the mount is there. */
  async start(): Promise<void> {
    this.spawn();
    await this.publisher.export(familiesOf(this.saved?.metrics ?? []));
    if (this.saved?.logs.length !== this.logs.length) await within(START_MS, this.ask(), () => undefined);
  }

  /** A reader that has missed one scrape is not waited for until it answers. */
  async collect(): Promise<void> {
    if (this.isSlow) return;
    // An answer that is on its way may be from before the caller's last line.
    const answer = this.asking ? this.asking.answer.then(() => this.ask()) : this.ask();
    await within(ANSWER_MS, answer, () => void (this.isSlow = this.asking !== undefined));
  }

  /** With the state, the next mount reads what this one has not. */
  finish(): void {
    this.finished = true;
    this.child?.kill('SIGKILL');
  }

  private ask(): Promise<void> | undefined {
    if (this.asking || !this.child) return this.asking?.answer;
    let done!: () => void;
    const answer = new Promise<void>((resolve) => (done = resolve));
    this.asking = { number: ++this.questions, answer, done };
    this.child.send(this.questions, () => undefined);
    return answer;
  }

  private answered(): void {
    this.asking?.done();
    [this.asking, this.isSlow] = [undefined, false];
  }

  private spawn(): void {
    if (this.finished) return;
    // The reader goes round the mount: a read through it would count as a job's, and would keep it busy.
    const around = (file: string) =>
      (attempt(() => beneath(file)) ?? file).replace(/^\/proc\/self\//, `/proc/${process.pid}/`);
    const placeOf = (file: string) => resolve(around(resolve(file, '..')), file.slice(file.lastIndexOf('/') + 1));
    const logs = this.logs.map((log) => ({ ...log, file: placeOf(resolve(this.source ?? '/', log.path)) }));
    // Node's own path may lead into the mount.
    const node = process.platform === 'linux' ? '/proc/self/exe' : process.execPath;
    const code = installed('logs/reader-main.js');
    const asGiven =
      around(code) === code && !code.startsWith('/proc/') ? [] : ['--preserve-symlinks', '--preserve-symlinks-main'];
    this.child = spawn(node, [...asGiven, around(code)], {
      cwd: '/',
      detached: true,
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    })
      .on('error', () => undefined)
      .on('message', (report: Report) => void this.take(report))
      .once('close', () => this.ended());
    this.child.send({ logs, saved: this.saved } satisfies ToReader, () => undefined);
  }

  private ended(): void {
    this.child = undefined;
    this.answered();
    if (this.finished) return;
    this.publisher.complain('', 'the process that reads logs has ended, and is started again');
    setTimeout(() => this.spawn(), RESPAWN_MS).unref();
  }

  private async take({ saved, overflowed, answers }: Report): Promise<void> {
    for (const name of overflowed.filter((each) => !this.overflowed.has(each) && this.overflowed.add(each)))
      this.publisher.complain(
        '',
        `${name} has ${MOST_SERIES} series; further lines count under the label "${OVERFLOW}"`,
      );
    for (const { path, problem } of saved?.logs ?? [])
      if (problem && problem !== this.saved?.logs.find((log) => log.path === path)?.problem)
        this.publisher.complain(path, `the log cannot be read: ${problem}`);
    if (saved) {
      this.saved = saved;
      this.state?.write(...this.entry());
    }
    await this.publisher.export(saved && familiesOf(saved.metrics));
    if (answers === this.asking?.number) this.answered();
  }

  private entry(): Entry {
    return [{ set: KEY, data: {} }, Buffer.from(JSON.stringify(this.saved))];
  }
}
