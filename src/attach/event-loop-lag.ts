/**
 * prom-client's gauges of event-loop lag start again each time that the registry is read, so a `cat` would take a
 * stall away from Prometheus. Here the readings since the endpoint's last scrape are joined into one.
 */
import { seriesOf, type Family } from '../metrics/model.js';

const GAUGE = /^(.*nodejs_eventloop_lag_)(min|max|mean|stddev|p50|p90|p99)_seconds$/;
/** Where nobody scrapes, a stall must not be shown for ever. Prometheus drops a series after as long. */
const LONGEST_MS = 300_000;
/** The share of a reading's delays that lie at or just under each of its figures. */
const SHARES = { p50: 0.5, p90: 0.4, p99: 0.09, max: 0.01 };

type Figure = keyof typeof SHARES | 'min' | 'mean' | 'stddev';
type Figures = Partial<Record<Figure, number>>;

class Delays {
  private readings = 0;
  private count = 0;
  private sum = 0;
  private squares = 0;
  private min = Infinity;
  private max = 0;
  /** By delay, rounded to two digits. */
  private readonly counts = new Map<number, number>();

  /** Takes in a reading that covers `seconds`, and gives the figures of all so far. */
  add(reading: Figures, seconds: number): Figures {
    const { min = 0, max = 0, mean = 0, stddev = 0 } = reading;
    // One that came too soon after the last has no delay in it, and NaN for a mean.
    if (mean > 0) {
      const count = Math.max(seconds / mean, 1);
      this.count += count;
      this.sum += count * mean;
      this.squares += count * (stddev ** 2 + mean ** 2);
      [this.min, this.max] = [Math.min(this.min, min), Math.max(this.max, max)];
      for (const [figure, share] of Object.entries(SHARES)) {
        const delay = Number((reading[figure as Figure] ?? max).toPrecision(2));
        this.counts.set(delay, (this.counts.get(delay) ?? 0) + count * share);
      }
    }
    return ++this.readings === 1 || this.count === 0 ? reading : this.figures();
  }

  private figures(): Figures {
    const { min, max, count } = this;
    const mean = this.sum / count;
    const rising = [...this.counts].sort(([a], [b]) => a - b);
    const quantile = (share: number) => {
      let left = count * share;
      return Math.min(Math.max(rising.find(([, some]) => (left -= some) <= 1e-9)?.[0] ?? max, min), max);
    };
    const stddev = Math.sqrt(Math.max(this.squares / count - mean ** 2, 0));
    return { min, max, mean, stddev, p50: quantile(0.5), p90: quantile(0.9), p99: quantile(0.99) };
  }
}

export class EventLoopLag {
  /** By the prefix of the names, and the labels. */
  private delays = new Map<string, Delays>();
  private since = performance.now();
  private readAt = this.since;

  /** Takes in a registry's answer, and gives it with the lag since the last scrape. */
  joined(families: Family[]): Family[] {
    const now = performance.now();
    if (now - this.since > LONGEST_MS) this.scraped();
    const readings = new Map<string, Figures>();
    const gauges = families.flatMap((family, at) => {
      const [, prefix, figure] = (family.type === 'gauge' && GAUGE.exec(family.name)) || [];
      return prefix ? [{ family, at, prefix, figure: figure as Figure }] : [];
    });
    for (const { family, prefix, figure } of gauges)
      for (const { labels, value } of family.series)
        readings.set(prefix + labels, { ...readings.get(prefix + labels), [figure]: value });

    const earlier = this.delays;
    this.delays = new Map(Array.from(readings.keys(), (key) => [key, earlier.get(key) ?? new Delays()]));
    for (const [key, delays] of this.delays)
      readings.set(key, delays.add(readings.get(key) ?? {}, (now - this.readAt) / 1000));
    this.readAt = now;

    const all = [...families];
    for (const { family, at, prefix, figure } of gauges) {
      const valueOf = (labels: string) => readings.get(prefix + labels)?.[figure];
      const series = family.series.map((one) => seriesOf(one, valueOf(one.labels) ?? one.value, undefined, one.line));
      all[at] = { name: family.name, type: family.type, help: family.help, series };
    }
    return all;
  }

  /** The endpoint has given out all that was joined. */
  scraped(): void {
    this.delays.clear();
    this.since = performance.now();
  }
}
