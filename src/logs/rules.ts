/** What a config's `logs:` says, and the totals that its rules make of lines. */
import { createRequire } from 'node:module';
import type * as Re2 from 're2js';
import { Buckets } from '../metrics/buckets.js';
import { parseNumber } from '../metrics/model.js';

/** The group that holds a line's number. Every other named group is a label. */
export const VALUE_GROUP = 'value';
export const MOST_SERIES = 1000;
const LONGEST_LABEL = 128;
/** Every label of the series that takes what comes after `MOST_SERIES`. */
export const OVERFLOW = 'other';

export interface LogRule {
  readonly match: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly name: string;
  /** Sorted. */
  readonly labelNames: readonly string[];
  readonly buckets?: readonly number[];
}

export interface Log {
  /** As the config has it. */
  readonly path: string;
  readonly rules: readonly LogRule[];
}

/** One metric's series, each as its labels' values, its value or sum, and for a histogram its counts. It is saved as JSON. */
export interface SavedMetric extends Omit<LogRule, 'match'> {
  readonly series: readonly (readonly [labels: string[], value: number, counts?: number[]])[];
}

/** RE2 takes time that is linear in the line, whatever the pattern. It is loaded only for a config with `logs:`. */
export const compile = (pattern: string): Re2.RE2JS =>
  (createRequire(import.meta.url)('re2js') as typeof Re2).RE2JS.compile(pattern);

/** Totals go on only under a definition that has not changed. */
export const definitionOf = ({ name, type, labelNames, buckets }: Omit<LogRule, 'match'>): string =>
  JSON.stringify([name, type, labelNames, buckets]);

interface Total {
  readonly labels: string[];
  value: number;
  readonly buckets?: Buckets;
}

export class LogMetric {
  hasOverflowed = false;
  private readonly series = new Map<string, Total>();

  constructor(
    readonly rule: LogRule,
    saved?: SavedMetric,
  ) {
    for (const [labels, value, counts] of saved?.series ?? [])
      this.series.set(labels.join('\n'), {
        labels,
        value,
        buckets: counts && new Buckets(rule.buckets ?? [], counts, value),
      });
    // `rate()` needs to have seen it at 0.
    if (rule.labelNames.length === 0 && rule.type !== 'gauge') this.totalOf([]);
  }

  take(labels: string[], value: number): void {
    const { type } = this.rule;
    if (!Number.isFinite(value) || (type === 'counter' && value < 0)) return;
    const total = this.totalOf(labels);
    const next = type === 'gauge' ? value : total.value + value;
    if (!Number.isFinite(next)) return;
    total.value = next;
    total.buckets?.observe(value);
  }

  saved(): SavedMetric {
    const { name, type, labelNames, buckets } = this.rule;
    const series = Array.from(this.series.values(), (each) =>
      each.buckets ? ([each.labels, each.value, each.buckets.values] as const) : ([each.labels, each.value] as const),
    );
    return { name, type, labelNames, buckets, series };
  }

  private totalOf(labels: string[]): Total {
    const key = labels.join('\n');
    let total = this.series.get(key);
    if (total) return total;
    if (this.series.size >= MOST_SERIES && labels.some((label) => label !== OVERFLOW)) {
      this.hasOverflowed = true;
      return this.totalOf(labels.map(() => OVERFLOW));
    }
    // A slice would keep the whole chunk that it was cut from. A cut through a character is mended too.
    const copies = labels.map((label) => Buffer.from(label).toString());
    const { buckets } = this.rule;
    total = this.series.get(copies.join('\n')) ?? {
      labels: copies,
      value: 0,
      buckets: buckets && new Buckets(buckets),
    };
    this.series.set(total.labels.join('\n'), total);
    return total;
  }
}

export function matcherFor({ match, labelNames }: LogRule, metric: LogMetric): (line: string) => void {
  const pattern = compile(match);
  const groups = pattern.namedGroups();
  const [labelGroups, valueGroup] = [labelNames.map((name) => groups[name] ?? 0), groups[VALUE_GROUP]];
  // `exec` matches twice, and so takes twice as long.
  const engine = pattern.re2();
  return (line) => {
    const places = engine.findSubmatchIndex(line) as number[] | null;
    if (!places) return;
    const text = (group: number) => line.slice(places[group * 2], places[group * 2 + 1]);
    const value = valueGroup === undefined ? 1 : parseNumber(text(valueGroup));
    if (value !== undefined)
      metric.take(
        labelGroups.map((group) => text(group).slice(0, LONGEST_LABEL)),
        value,
      );
  };
}
