/** livefs's own metrics. Requests only bump plain numbers; each feature says here how to read them at a scrape. */
import { canonicalLabels, OWN_PREFIX, seriesOf, type Family, type MetricType, type Series } from './model.js';

export type Reading = number | (readonly [labels: Record<string, string>, value: number])[];

export interface HistogramReading {
  readonly labels: Record<string, string>;
  readonly count: number;
  readonly sum: number;
  /** For each bound, the observations above the bound before it. */
  readonly buckets: ArrayLike<number>;
}

/** One series for each key of `values`. */
export const by = (label: string, values: Record<string, number>): Reading =>
  Object.entries(values).map(([name, value]) => [{ [label]: name }, value]);

const labelText = (labels: Record<string, string>) => canonicalLabels(Object.entries(labels), 1);

/** Readings with the same labels are added up. */
function seriesFrom(reading: Reading): Series[] {
  const series = new Map<string, Series>();
  for (const [labels, value] of typeof reading === 'number' ? [[{}, reading] as const] : reading) {
    const text = labelText(labels);
    series.set(text.labels, seriesOf(text, value + (series.get(text.labels)?.value ?? 0)));
  }
  return [...series.values()];
}

/** Names are given without `livefs_`. */
export class OwnMetrics {
  private readonly readers = new Map<string, () => Family>();
  readonly counter = this.definer('counter');
  readonly gauge = this.definer('gauge');

  histogram(name: string, help: string, bounds: number[], read: () => HistogramReading[]): void {
    const series = ({ labels, count, sum, buckets }: HistogramReading) => {
      let total = 0;
      const values = [...bounds.map((_, index) => (total += buckets[index] ?? 0)), count];
      return seriesOf(labelText(labels), count, { bounds: [...bounds, Infinity], values, sum });
    };
    this.define(name, 'histogram', help, () => read().map(series));
  }

  families(): Family[] {
    return Array.from(this.readers.values(), (read) => read());
  }

  private definer(type: MetricType) {
    return (name: string, help: string, read: () => Reading): void =>
      this.define(name, type, help, () => seriesFrom(read()));
  }

  private define(suffix: string, type: MetricType, help: string, read: () => Series[]): void {
    const name = OWN_PREFIX + suffix;
    if (this.readers.has(name)) throw new Error(`${name} is defined twice`);
    this.readers.set(name, () => ({ name, type, help, series: read() }));
  }
}
