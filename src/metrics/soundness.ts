/** Values that their type does not allow. A strict parser would reject the whole scrape for one of them. */
import type { MetricType, Series } from './model.js';

/** Why the series is none of its type in any format. */
export function whyUnsound(type: MetricType, { value, spread }: Series): string | undefined {
  if (type === 'gauge' || type === 'untyped') return undefined;
  if (!(value >= 0)) return `${spread ? 'its count' : 'it'} is ${value}`;
  if (!spread) return undefined;
  const { bounds, values } = spread;
  if (type === 'summary') return bounds.every((q) => q >= 0 && q <= 1) ? undefined : 'a quantile is not from 0 to 1';
  if (!values.every((count, index) => count >= (values[index - 1] ?? 0))) return 'its buckets fall';
  return values.at(-1) === value ? undefined : 'its count is not that of its +Inf bucket';
}

/** OpenMetrics also wants whole counts, and no negative observation beside a sum. */
export function suitsOpenMetrics(type: MetricType, { value, spread }: Series): boolean {
  if (!spread) return true;
  const { bounds, values, sum } = spread;
  if (!Number.isInteger(value) || sum === undefined || !(sum >= 0)) return false;
  return type === 'summary'
    ? !values.some((each) => each < 0)
    : values.every(Number.isInteger) && (bounds[0] ?? 0) >= 0;
}
