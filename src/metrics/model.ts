/** Metrics as livefs holds them: checked, with their labels already written out, and never changed afterwards. */
import { printable } from '../vfs/names.js';
import { ESCAPINGS, LABEL_NAME, spellName, type Escaping } from './escaping.js';

export type MetricType = 'counter' | 'gauge' | 'untyped' | 'histogram' | 'summary';
export type Labels = readonly (readonly [name: string, value: string])[];

export interface LabelText {
  /** The canonical text between the braces. Equal for two series exactly when Prometheus takes them for one. */
  readonly labels: string;
  /** The same for each escaping, where a label has an unusual name. */
  readonly spellings?: Readonly<Record<Escaping, string>>;
}

/** The buckets of a histogram or the quantiles of a summary, by rising bound. */
export interface Spread {
  readonly bounds: readonly number[];
  readonly values: readonly number[];
  /** A histogram with negative bounds may have none. */
  readonly sum: number | undefined;
}

export interface Series extends LabelText {
  /** For a histogram or a summary, its count. */
  readonly value: number;
  readonly spread?: Spread;
  /** The line of the publication where it first appears. */
  readonly line: number;
}

export interface Family {
  readonly name: string;
  readonly type: MetricType;
  readonly help?: string;
  readonly series: readonly Series[];
  /** The same for a family's versions that differ only in some values, and share their other series. */
  readonly origin?: object;
}

export const listOf = <T extends { name: string }>(some: T | readonly T[]): readonly T[] =>
  'name' in some ? [some] : some;

/** What is wrong with a publication, and on which line. */
export class MetricError extends Error {
  constructor(
    readonly line: number,
    message: string,
    readonly code: 'EINVAL' | 'ENOSPC' = 'EINVAL',
  ) {
    super(message);
  }
}

export const OWN_PREFIX = 'livefs_';
export const BOUND_LABEL: Partial<Record<MetricType, string>> = { histogram: 'le', summary: 'quantile' };
/** What is added to a family's name to give every name that it takes for itself. */
export const SUFFIXES: Record<MetricType, readonly string[]> = {
  counter: [''],
  gauge: [''],
  untyped: [''],
  histogram: ['', '_bucket', '_sum', '_count'],
  summary: ['', '_sum', '_count'],
};

export const samplesIn = ({ spread }: Series): number => (spread ? spread.bounds.length + 2 : 1);

/** Makes a series with one shape, which keeps the loops over them fast. */
export function seriesOf({ labels, spellings }: LabelText, value: number, spread?: Spread, line = 1): Series {
  return { labels, spellings, value, spread, line };
}

/** What tells a series from all others. Joined and not added, which gives a flat string of half the memory. */
export const keyOf = (name: string, labels: string): string => (labels === '' ? name : [name, labels].join('{'));

/** A family of one plain series, in less than half the memory. There can be one for each of 100,000 files. */
export class LoneSeries implements Family, Series {
  /** The catalog holds this anyway, so the labels are not held a second time. */
  readonly key: string;

  constructor(
    readonly name: string,
    readonly type: MetricType,
    /** Their names must need no escaping. */
    labels: string,
    readonly value: number,
  ) {
    this.key = keyOf(name, labels);
  }

  get labels(): string {
    return this.key.slice(this.name.length + 1);
  }

  get series(): readonly Series[] {
    return [this];
  }

  get line(): number {
    return 1;
  }
}

/** The formats can escape no control character but the newline, so the others become text like `\x1b`. */
export function escapeText(text: string, quotes: boolean): string {
  if (!/[^ !#-[\]-~]/.test(text)) return text;
  const escaped = text
    .replace(/[^\t\n -~]+/g, printable)
    .replaceAll('\\', '\\\\')
    .replaceAll('\n', '\\n');
  return quotes ? escaped.replaceAll('"', '\\"') : escaped;
}

function writeLabels(labels: Labels, line: number): string {
  const sorted = labels.length > 1 ? [...labels].sort(([a], [b]) => (a < b ? -1 : 1)) : labels;
  const pairs: string[] = [];
  sorted.forEach(([name, value], index) => {
    if (name === sorted[index - 1]?.[0]) throw new MetricError(line, `the label ${name} is given twice`);
    if (name === '__name__') throw new MetricError(line, 'a label would be escaped to __name__; rename it');
    if (value !== '') pairs.push(`${name}="${escapeText(value, true)}"`);
  });
  return pairs.join(',');
}

export function checkLabelName(name: string, line: number, quoted: boolean): void {
  if (name === '' || name.startsWith('__') || !(quoted || LABEL_NAME.test(name)))
    throw new MetricError(
      line,
      `${quote(name)} is not a label name: use letters, digits and _, and do not start with __`,
    );
}

/** Sorted, and without empty values, which Prometheus treats as absent. */
export function canonicalLabels(labels: Labels, line: number): LabelText {
  if (labels.every(([name]) => LABEL_NAME.test(name)))
    return { labels: writeLabels(labels, line), spellings: undefined };
  const written = (escaping: Escaping) =>
    labels.map(([given, value]) => {
      const name = spellName(given, escaping, LABEL_NAME);
      return [LABEL_NAME.test(name) ? name : `"${escapeText(name, true)}"`, value] as const;
    });
  const spellings = Object.fromEntries(
    ESCAPINGS.map((escaping) => [escaping, writeLabels(written(escaping), line)]),
  ) as Record<Escaping, string>;
  return { labels: spellings.underscores, spellings };
}

export function formatValue(value: number): string {
  return Number.isFinite(value) || Number.isNaN(value) ? String(value) : value > 0 ? '+Inf' : '-Inf';
}

/** A user's text inside a message: quoted, and cut short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);
}

const DECIMAL = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
const SPECIAL = /^(?:([+-]?)inf(?:inity)?|nan)$/i;

/** A number as Prometheus writes it. Anything else, and anything too large for a float, is undefined. */
export function parseNumber(text: string): number | undefined {
  if (DECIMAL.test(text)) return Number.isFinite(Number(text)) ? Number(text) : undefined;
  const special = SPECIAL.exec(text);
  if (!special) return undefined;
  return special[1] === undefined ? NaN : special[1] === '-' ? -Infinity : Infinity;
}
