/** livefs's own metrics. Requests only bump plain numbers; each feature says here how to read them at a scrape. */
import { Counter, Gauge, Registry } from 'prom-client';
import { OWN_PREFIX } from './model.js';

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

/** Names are given without `livefs_`. */
export class OwnMetrics {
  private readonly registry = new Registry();
  readonly counter = this.definer(Counter);
  readonly gauge = this.definer(Gauge);

  /** A prom-client Histogram must see every observation, which costs more than a fast request does. */
  histogram(suffix: string, help: string, bounds: number[], read: () => HistogramReading[]): void {
    const name = OWN_PREFIX + suffix;
    const samples = ({ labels, count, sum, buckets }: HistogramReading) => {
      let total = 0;
      const sample = (kind: string, value: number, more = {}) => ({
        metricName: `${name}_${kind}`,
        labels: { ...labels, ...more },
        value,
      });
      return [
        ...bounds.map((le, index) => sample('bucket', (total += buckets[index] ?? 0), { le })),
        sample('bucket', count, { le: '+Inf' }),
        sample('sum', sum),
        sample('count', count),
      ];
    };
    const get = () => ({ name, type: 'histogram', help, values: read().flatMap(samples) });
    this.registry.registerMetric({ name, get } as unknown as Counter);
  }

  text(): Promise<string> {
    return this.registry.metrics();
  }

  private definer(Kind: typeof Counter | typeof Gauge) {
    return (name: string, help: string, labelNames: string[], read: () => Reading): void => {
      const metric: Counter | Gauge = new Kind({
        name: OWN_PREFIX + name,
        help,
        labelNames,
        registers: [this.registry],
        collect: () => {
          const reading = read();
          metric.reset();
          for (const [labels, value] of typeof reading === 'number' ? [[{}, reading] as const] : reading)
            metric.inc(labels, value);
        },
      });
    };
  }
}
