/** The sample lines of one series, which are the same in both formats. */
import { METRIC_NAME } from './escaping.js';
import { BOUND_LABEL, escapeText, formatValue, type MetricType, type Series } from './model.js';

/** A bound is a label, so it must be spelled as Go spells it to be the same series as node_exporter's. */
function formatBound(bound: number): string {
  if (!Number.isFinite(bound) || bound === 0 || (Math.abs(bound) >= 1e-4 && Math.abs(bound) < 1e6))
    return formatValue(bound);
  return bound.toExponential().replace(/(?<=e[+-])\d$/, '0$&');
}

export const written = (name: string) => (METRIC_NAME.test(name) ? name : `"${escapeText(name, true)}"`);

/** `name` is as `written` gives it. */
export function sampleLine(name: string, suffix: string, labels: string, value: number): string {
  return name.startsWith('"')
    ? `{${name.slice(0, -1)}${suffix}"${labels && ','}${labels}} ${formatValue(value)}\n`
    : `${name}${suffix}${labels && `{${labels}}`} ${formatValue(value)}\n`;
}

/** All the lines of a series, or those with the suffix `only`. */
export function linesOf(
  name: string,
  type: MetricType,
  labels: string,
  { value, spread }: Series,
  only?: string,
): string {
  if (!spread) return sampleLine(name, '', labels, value);
  const suffix = type === 'histogram' ? '_bucket' : '';
  const start = `${labels}${labels && ','}${BOUND_LABEL[type]}="`;
  let text = '';
  if ((only ?? suffix) === suffix)
    spread.bounds.forEach((bound, index) => {
      text += sampleLine(name, suffix, `${start}${formatBound(bound)}"`, spread.values[index] ?? 0);
    });
  if ((only ?? '_sum') === '_sum' && spread.sum !== undefined) text += sampleLine(name, '_sum', labels, spread.sum);
  return (only ?? '_count') === '_count' ? text + sampleLine(name, '_count', labels, value) : text;
}
