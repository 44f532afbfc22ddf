/** livefs's own metrics. Requests only bump plain numbers; each feature says here how to read them at a scrape. */
import { createRequire } from 'node:module';
import type { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { beneath } from '../sys/covered.js';
import { OWN_PREFIX } from './model.js';

const labelNames = ['app', 'cause', 'driver', 'kind', 'method', 'op', 'path', 'reason', 'version', 'worker'] as const;
type Labels = Partial<Record<(typeof labelNames)[number], string>>;
/** Values with the same labels are added up. */
export type Reading = number | (readonly [Labels, number])[];
/** `buckets` has, for each bound, the observations above the bound before it. */
type Observed = Record<'count' | 'sum', number> & { labels: Labels; buckets: ArrayLike<number> };

/** One series for each key of `values`. */
export const by = (label: keyof Labels, values: Record<string, number>): Reading =>
  Object.entries(values).map(([name, value]) => [{ [label]: name }, value]);

const require = createRequire(import.meta.url);

/** The package as a whole takes ten times as long to load, and 12 MB. */
function load() {
  const part = (name: string): unknown => require(`prom-client/lib/${name}.js`);
  const [counter, gauge] = [part('counter') as typeof Counter, part('gauge') as typeof Gauge];
  return {
    counter,
    gauge,
    Histogram: part('histogram') as typeof Histogram,
    Registry: part('registry') as typeof Registry,
  };
}

const configOf = (name: string, help: string) => ({ name: OWN_PREFIX + name, help, labelNames, registers: [] });

/** Names are given without `livefs_`. */
export class OwnMetrics {
  readonly counter = this.definer('counter');
  readonly gauge = this.definer('gauge');
  private readonly waiting: ((prom: ReturnType<typeof load>) => Counter | Gauge | Histogram)[] = [];
  private prom?: ReturnType<typeof load>;
  private registry?: Registry;

  /** prom-client is loaded at the first scrape, unless the mount is about to cover it. */
  constructor(file = require.resolve('prom-client')) {
    if (beneath(file) !== file) this.prom = load();
  }

  text(): Promise<string> {
    const prom = (this.prom ??= load());
    this.registry ??= new prom.Registry();
    for (const define of this.waiting.splice(0)) this.registry.registerMetric(define(prom));
    return this.registry.metrics();
  }

  histogram(name: string, help: string, buckets: number[], read: () => Observed[]): void {
    // prom-client has no call that takes counts, and `observe` would have to be paid for at every request.
    function collect(this: Histogram) {
      const hashMap = read().map(({ buckets: counts, ...rest }) => {
        return { ...rest, bucketValues: Object.fromEntries(buckets.map((bound, at) => [bound, counts[at]])) };
      });
      Object.assign(this, { hashMap });
    }
    this.waiting.push((prom) => new prom.Histogram({ ...configOf(name, help), buckets, collect }));
  }

  private definer(type: 'counter' | 'gauge') {
    return (name: string, help: string, read: () => Reading): void => {
      function collect(this: Counter | Gauge) {
        const reading = read();
        this.reset();
        for (const [labels, value] of typeof reading === 'number' ? [[{}, reading] as const] : reading)
          this.inc(labels, value);
      }
      this.waiting.push((prom) => new prom[type]({ ...configOf(name, help), collect }));
    };
  }
}
