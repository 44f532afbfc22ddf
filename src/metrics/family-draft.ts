/** Gathers the samples of one family into series. */
import {
  BOUND_LABEL,
  canonicalLabels,
  MetricError,
  parseNumber,
  seriesOf,
  type Family,
  type Labels,
  type LabelText,
  type MetricType,
  type Series,
} from './model.js';
import { due, type Steps } from './steps.js';

const MOST_BOUNDS = 10_000;

/** All that a sample line says but its value, as read for one family. */
export interface Head extends LabelText {
  /** Its suffix, or its bucket's bound or its quantile. */
  readonly key: string | number;
}

/** The samples of one label set of a histogram or a summary. */
interface Gathered {
  readonly head: Head;
  readonly line: number;
  readonly values: Map<string | number, number>;
}

export type Relabel = (labels: Labels, type: MetricType) => Labels;

export class FamilyDraft {
  type: MetricType = 'untyped';
  declared?: string;
  help?: string;
  /** A text can have 200,000 families of one series, and a map for each would be most of their memory. */
  private first?: Series | Gathered;
  private all?: Map<string, Series | Gathered>;
  private finished?: Family;
  private origin?: object;

  constructor(public name: string) {}

  get empty(): boolean {
    return !this.first;
  }

  headOf(name: string, labels: Labels, line: number, relabel?: Relabel): Head {
    const suffix = name.slice(this.name.length);
    if (this.type === 'histogram' && suffix === '')
      throw new MetricError(line, `a histogram has only _bucket, _sum and _count samples, and ${name} is none`);
    const boundLabel = BOUND_LABEL[this.type];
    let key: string | number = suffix;
    if (boundLabel && (suffix === '' || suffix === '_bucket')) {
      const bounds = labels.filter(([label]) => label === boundLabel);
      key = parseNumber(bounds[0]?.[1] ?? '') ?? NaN;
      if (Number.isNaN(key) || bounds.length > 1)
        throw new MetricError(line, `${name} needs one ${boundLabel} label that is a number`);
    }
    const own = boundLabel ? labels.filter(([label]) => label !== boundLabel) : labels;
    const text = canonicalLabels(relabel?.(own, this.type) ?? own, line);
    return { labels: text.labels, spellings: text.spellings, key };
  }

  add(name: string, head: Head, value: number, line: number): void {
    if (this.first) this.all ??= new Map([[labelsOf(this.first), this.first]]);
    const known = this.all?.get(head.labels);
    if (known && (!('values' in known) || known.values.has(head.key)))
      throw new MetricError(line, `this series of ${name} is already given above`);
    if (known) {
      if (known.values.size >= MOST_BOUNDS) throw new MetricError(line, `a series can have ${MOST_BOUNDS} samples`);
      return void known.values.set(head.key, value);
    }
    const made = BOUND_LABEL[this.type]
      ? { head, line, values: new Map([[head.key, value]]) }
      : seriesOf(head, value, undefined, line);
    this.first ??= made;
    this.all?.set(head.labels, made);
  }

  /** Gives a sample that was added another value. */
  change(head: Head, value: number): void {
    const known = this.all?.get(head.labels) ?? this.first;
    this.finished = undefined;
    this.origin = this;
    if (known && 'values' in known) known.values.set(head.key, value);
    else if (this.all) this.all.set(head.labels, seriesOf(head, value, undefined, known?.line));
    else this.first = seriesOf(head, value, undefined, known?.line);
  }

  *finish(): Steps<Family> {
    if (this.finished) return this.finished;
    const { name, type, help, first, all } = this;
    const series = first && !all ? [this.complete(first)] : [];
    for (const each of all?.values() ?? []) {
      series.push(this.complete(each));
      if (due('values' in each ? each.values.size : 1)) yield;
    }
    return (this.finished = { name, type, help, series, origin: this.origin });
  }

  /** Histograms and summaries are completed as node_exporter completes them. */
  private complete(series: Series | Gathered): Series {
    if (!('values' in series)) return series;
    const { head, line, values } = series;
    const count = values.get('_count') ?? (this.type === 'histogram' ? values.get(Infinity) : undefined) ?? 0;
    const bounds = [...values.keys()].filter((key) => typeof key === 'number').sort((a, b) => a - b);
    if (this.type === 'histogram' && !values.has(Infinity)) bounds.push(Infinity);
    // OpenMetrics forbids a sum beside negative bounds, so its clients leave it out, and 0 would be wrong.
    const sum = values.get('_sum') ?? (this.type === 'histogram' && (bounds[0] ?? 0) < 0 ? undefined : 0);
    const spread = { bounds, values: bounds.map((bound) => values.get(bound) ?? count), sum };
    return seriesOf(head, count, spread, line);
  }
}

const labelsOf = (series: Series | Gathered) => ('head' in series ? series.head.labels : series.labels);
