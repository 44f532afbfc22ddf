/** Numbers over time, as `livefs top` shows them. */
import { OWN_PREFIX, type Spread } from '../metrics/model.js';
import { whole } from '../metrics/steps.js';
import { parseMetrics } from '../metrics/text-parser.js';

const POINTS_KEPT = 60;

export interface Reading {
  readonly name: string;
  /** Text for a file that holds no number. For a histogram or a summary, its count. */
  readonly value: number | string;
  readonly rising: boolean;
  readonly spread?: Spread;
  readonly summary?: boolean;
}

export interface Trend extends Reading {
  /** For a number that only rises, its rates per second. */
  readonly points: number[];
  /** A histogram as it was at each of the points. */
  readonly earlier: Spread[];
}

export function advance(before: Trend[], readings: Reading[], seconds: number): Trend[] {
  const known = new Map(before.map((trend) => [trend.name, trend]));
  return readings.map((reading) => {
    const [last, value] = [known.get(reading.name), Number(reading.value)];
    const point = !reading.rising ? [value] : last ? [Math.max(value - Number(last.value), 0) / seconds] : [];
    return {
      ...reading,
      points: [...(last?.points ?? []), ...point].slice(-POINTS_KEPT),
      earlier: last?.spread && value >= Number(last.value) ? [...last.earlier, last.spread].slice(-POINTS_KEPT) : [],
    };
  });
}

/**
 * As Prometheus's `histogram_quantile` has it, over the samples that are kept. If they saw no observation, it is over all
 * there ever were. A summary has its own.
 */
export function quantile({ spread, summary, earlier: [first] }: Trend, share: number): number | undefined {
  if (!spread) return undefined;
  const { bounds, values } = spread;
  if (summary) return values[bounds.indexOf(share)];
  const base = first?.bounds.length === bounds.length && first.values.at(-1) !== values.at(-1) ? first.values : [];
  const counts = values.map((count, at) => count - (base[at] ?? 0));
  const rank = share * (counts.at(-1) ?? 0);
  if (!(rank > 0)) return undefined;
  const at = counts.findIndex((count) => count >= rank);
  const [high = Infinity, under = 0, within = 0] = [bounds[at], counts[at - 1], counts[at]];
  if (high === Infinity) return bounds[at - 1];
  const low = bounds[at - 1] ?? Math.min(high, 0);
  return low + ((high - low) * (rank - under)) / (within - under);
}

/** The text format doubles the backslash of a control character that was spelled out. */
const shown = (labels: string) => labels.replace(/\\\\(?=x[0-9a-f]{2}|u\{)/g, '\\');
/** Those of livefs's own that tell of a user's work, and not of the mount. */
const ABOUT_USERS = new RegExp(`^${OWN_PREFIX}(stream_lines_total$|job_)`);

export function seriesIn(metrics: string): Reading[] {
  return whole(parseMetrics(metrics, { skip: () => undefined }))
    .filter(({ name }) => !name.startsWith(OWN_PREFIX) || ABOUT_USERS.test(name))
    .flatMap(({ name, type, series }) =>
      series.map(({ labels, value, spread }) => ({
        name: `${name}${labels && `{${shown(labels)}}`}`,
        value,
        rising: type !== 'gauge' && type !== 'untyped',
        spread,
        summary: type === 'summary',
      })),
    );
}
