/** The values in the files of one folder of the stats tree. */
import { parseNumber } from '../metrics/model.js';
import { codeOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import type { TopReader } from './top-reader.js';
import { seriesIn, type Reading } from './top-trends.js';

export const MOST_FILES = 1000;
const MOST_FOLDERS = 1000;
const LONGEST_TEXT = 40;
/** A blocked program must not stop the screen. */
const WAIT_MS = 1000;
const DEBUG_FILES = ['stack', 'runtime'];

function histogramIn(name: string, text: string): Reading {
  const rows = [...text.matchAll(/^le=(\S+) (\d+)$/gm)];
  const [bounds, values] = [1, 2].map((at) => rows.map((row) => parseNumber(row[at] ?? '') ?? NaN)) as [
    number[],
    number[],
  ];
  return { name, value: values.at(-1) ?? 0, rising: true, spread: { bounds, values, sum: undefined } };
}

/** A number, a few words, series, a file of `histograms/`, or lines like `key: number`. Undefined for anything else. */
function readingsIn(name: string, text: string, rising: boolean): Reading[] | undefined {
  const trimmed = text.trim();
  const value = parseNumber(trimmed);
  if (value !== undefined) return [{ name, value, rising }];
  if (name.endsWith('.prom') || /^# TYPE /m.test(text)) return seriesIn(text);
  if (text.startsWith('le=') && text.includes('\ncount ')) return [histogramIn(name, text)];
  if (!trimmed.includes('\n')) return [{ name, value: trimmed.length > LONGEST_TEXT ? '…' : trimmed, rising: false }];
  const fields = [...text.matchAll(/^(\w+): (-?[\d.]+)$/gm)];
  if (fields.length === 0) return undefined;
  return fields.map(([, key, number]) => ({ name: `${name} ${key}`, value: Number(number), rising: false }));
}

export class FolderValues {
  /** Whether the latest sample left files out. */
  truncated = false;
  /** Files that have nothing to show are read only once. */
  private readonly skipped = new Set<string>();
  private readonly underWay = new Map<string, Promise<unknown>>();

  constructor(
    private readonly reader: TopReader,
    private readonly folder: string,
    /** Whether its numbers are counters. */
    private readonly rising: boolean,
    private readonly matches: (name: string) => boolean,
  ) {}

  async sample(): Promise<Reading[]> {
    const all = await this.files();
    // A service's own `metrics` has those of its instances in it.
    const repeats = (file: string) => file.endsWith('/metrics') && all.includes('metrics');
    const mayMatch = (file: string) => /(^|\/)metrics$|\.prom$/.test(file) || this.matches(file);
    const files = all.filter((file) => !this.skipped.has(file) && !repeats(file) && mayMatch(file));
    this.truncated = files.length > MOST_FILES;
    const late = (name: string): Reading[] => [{ name, value: '(no answer)', rising: false }];
    const readings = files.slice(0, MOST_FILES).map((file) => this.soon(file, () => this.read(file), late(file)));
    return (await Promise.all(readings)).flat();
  }

  private async files(): Promise<string[]> {
    const files: string[] = [];
    for (let level = [''], seen = 0; level.length > 0 && seen < MOST_FOLDERS; seen += level.length) {
      const list = (folder: string) => this.reader.call('list', `${this.folder}/${folder}`).catch(() => []);
      const lists = level.slice(0, MOST_FOLDERS).map(async (folder) => {
        const entries = await this.soon(`${folder}/`, () => list(folder), []);
        return entries.map((entry) => ({ ...entry, name: joinPath(folder, entry.name) }));
      });
      const entries = (await Promise.all(lists)).flat();
      for (const { name, folder } of entries) if (!folder) files.push(name);
      level = entries.filter(({ folder }) => folder).map(({ name }) => name);
    }
    return files;
  }

  private async read(file: string): Promise<Reading[]> {
    const path = `${this.folder}/${file}`;
    try {
      const isDebugFile =
        DEBUG_FILES.includes(file.slice(file.lastIndexOf('/') + 1)) &&
        ((await this.reader.call('mode', path)) & 0o777) === 0o400;
      const readings = isDebugFile ? undefined : readingsIn(file, await this.reader.call('read', path), this.rising);
      if (!readings) this.skipped.add(file);
      return readings ?? [];
    } catch (error) {
      return codeOf(error) === 'ENOENT' ? [] : [{ name: file, value: `(${codeOf(error) ?? 'failed'})`, rising: false }];
    }
  }

  /** A call that is late is not made again until it has ended. */
  private async soon<T>(key: string, call: () => Promise<T>, late: T): Promise<T> {
    if (this.underWay.has(key)) return late;
    const work = call().finally(() => this.underWay.delete(key));
    this.underWay.set(key, work);
    return within(WAIT_MS, work, () => late);
  }
}
