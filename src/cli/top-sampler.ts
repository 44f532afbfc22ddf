/** What `livefs top` has seen of a mount, or of one folder in it. */
import path from 'node:path';
import type { Row } from '../stats/format.js';
import { STATS_FOLDER } from '../stats/paths.js';
import { isAtOrBelow, isWithin } from '../sys/covered.js';
import { mountHolding } from '../sys/mounts.js';
import { TOP_READER } from '../vfs/activity.js';
import { codeOf, messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { FolderValues } from './top-folder.js';
import { TopReader } from './top-reader.js';
import { advance, seriesIn, type Reading, type Trend } from './top-trends.js';

const TIMEOUT_MS = 8000;
/** The kernel makes these by itself, for top as for anyone, and nothing tells whose they are. */
const KERNELS_OWN = /^(release|releasedir|forget|batch_forget|interrupt|init)$/;

export const instanceOf = ({ name, instance }: Row): string => (instance === null ? `${name}` : `${name}/${instance}`);

/** Gives up on a mount that does not answer, and puts failures in a user's words. */
async function asking<T>(folder: string, work: Promise<T>): Promise<T> {
  const silent = `the mount on ${folder} does not answer; see livefs status, or clear it with livefs unmount`;
  const explained = work.catch((error: unknown) => {
    if (codeOf(error) === 'ENOTCONN' || codeOf(error) === 'ECONNABORTED') throw new Error(silent);
    if (!codeOf(error)) throw error;
    throw new Error(`cannot watch ${folder}: ${messageOf(error)}; is it a folder of a mount that this user may use?`);
  });
  return within(TIMEOUT_MS, explained, () => {
    throw new Error(silent);
  });
}

export class TopSampler {
  status: Row = {};
  values: Trend[] = [];
  ops: Trend[] = [];
  /** The CPU time of each attached process. */
  cpu: Trend[] = [];
  files: Row[] = [];
  locks: Row[] = [];
  attached: Row[] = [];
  programs: Row[] = [];
  readonly folderValues?: FolderValues;
  /** The folder as it lies in the mount, and in the stats tree if it does. Both are empty for the whole mount. */
  private readonly inMount: string;
  private readonly inStats?: string;
  private sampledAt = 0;

  private constructor(
    private readonly reader: TopReader,
    readonly folder: string,
    mountpoint: string,
    private readonly stats: string,
    private readonly matches: (name: string) => boolean,
  ) {
    const whole = folder === mountpoint || folder === stats;
    this.inMount = whole ? '' : path.relative(mountpoint, folder);
    this.inStats = whole ? '' : isWithin(folder, stats) ? path.relative(stats, folder) : undefined;
    if (this.inStats)
      this.folderValues = new FolderValues(reader, folder, isAtOrBelow(this.inStats, 'counters'), matches);
  }

  static start(given: string, matches: (name: string) => boolean): Promise<TopSampler> {
    const reader = new TopReader();
    const find = async () => {
      const folder = await reader.call('realpath', path.resolve(given));
      const { mountpoint = '', isLivefs } = (await mountHolding(folder)) ?? {};
      if (!isLivefs) throw new Error(`livefs is not mounted on ${folder}; livefs status lists the mounts`);
      await reader.call('mode', `${folder}/`);
      const inSource = path.join(mountpoint, STATS_FOLDER);
      const stats = await reader.call('realpath', inSource).catch(() => mountpoint);
      return new TopSampler(reader, folder, mountpoint, stats, matches);
    };
    return asking(path.resolve(given), find());
  }

  sample(): Promise<void> {
    return asking(this.folder, this.take());
  }

  private async take(): Promise<void> {
    const { inMount, inStats, matches } = this;
    const whole = inMount === '';
    const [readings, status, ops, io, locks, attached, programs] = await Promise.all([
      this.readings(),
      this.report<Row>('status'),
      whole ? this.report<Row[]>('ops') : [],
      this.report<{ files: Row[] }>('io'),
      this.report<Row[]>('locks'),
      // A server of an earlier release has no such reports.
      this.report<Row[]>('attached').catch(() => []),
      whole ? this.report<Row[]>('programs').catch(() => []) : [],
    ]);
    const seconds = (performance.now() - this.sampledAt) / 1000;
    this.sampledAt = performance.now();
    const isHere = ({ path }: Row) => isAtOrBelow(String(path), inMount) && matches(String(path));
    [this.status, this.files, this.locks] = [status, io.files.filter(isHere), locks.filter(isHere)];
    this.programs = programs.filter(({ command }) => command !== TOP_READER && matches(String(command)));
    this.attached = attached
      .filter((row) => inStats !== undefined && isAtOrBelow(instanceOf(row), inStats))
      .filter((row) => matches(instanceOf(row)) || matches(String(row.name)))
      .sort((a, b) => instanceOf(a).localeCompare(instanceOf(b), 'en', { numeric: true }));

    const counter = (name: string, value: unknown) => ({ name, value: Number(value), rising: true });
    const calls = ops.map(({ op, count, by_top = 0 }) => counter(String(op), Number(count) - Number(by_top)));
    const wanted = readings.filter(({ name }) => matches(name) || matches(name.replace(/[{ ].*/s, '')));
    this.values = advance(
      this.values,
      wanted.sort((a, b) => (a.name < b.name ? -1 : 1)),
      seconds,
    );
    this.ops = advance(
      this.ops,
      calls.filter(({ name, value }) => value > 0 && !KERNELS_OWN.test(name) && matches(name)),
      seconds,
    );
    this.cpu = advance(
      this.cpu,
      this.attached.map((row) => counter(instanceOf(row), row.cpu_seconds ?? NaN)),
      seconds,
    );
  }

  private async readings(): Promise<Reading[]> {
    // Each file of `series/` is a part of the same text.
    const isSeries = this.inStats === 'series' && this.attached.length === 0;
    if (this.inStats === '' || isSeries) return seriesIn(await this.reader.call('read', `${this.stats}/metrics`));
    return this.folderValues?.sample() ?? [];
  }

  private async report<T>(name: string): Promise<T> {
    return JSON.parse(await this.reader.call('read', `${this.stats}/self/${name}.json`)) as T;
  }
}
