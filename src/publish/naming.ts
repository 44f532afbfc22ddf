/** From `room/temperature,unit=c` to the series `room_temperature{unit="c"}`. */
import { METRIC_NAME } from '../metrics/escaping.js';
import { canonicalLabels, checkLabelName, LoneSeries, MetricError, quote, seriesOf } from '../metrics/model.js';
import type { Family, MetricType, Spread } from '../metrics/model.js';
import { isText, toText } from '../vfs/names.js';

/** The names under which programs write before they rename. They are never exported. */
export function isTemporary(path: string): boolean {
  return /(^|\/)\.|(\.tmp|~)$/.test(path);
}

const LABELS = /,[^,/]*/g;

export const metricNameOf = (path: string): string => path.replace(LABELS, '').replace(/[/-]/g, '_');

/** `path` is relative to `values/` or its like. Folders may carry labels too. Throws a MetricError for a bad one. */
export function familyAt(path: string, type: MetricType, value: number, spread?: Spread): Family {
  if (!isText(path)) throw new MetricError(1, 'the name is not UTF-8');
  const text = toText(path);
  const name = metricNameOf(text);
  if (!METRIC_NAME.test(name))
    throw new MetricError(
      1,
      `${quote(name)} is not a metric name: use letters, digits, _ and -, and do not start with a digit`,
    );
  const labels = (text.match(LABELS) ?? []).map((pair): [string, string] => {
    const equals = pair.indexOf('=');
    if (equals < 0) throw new MetricError(1, `${quote(pair.slice(1))} is not a label: write name=value`);
    checkLabelName(pair.slice(1, equals), 1, false);
    return [pair.slice(1, equals), pair.slice(equals + 1)];
  });
  if (spread && labels.some(([label]) => label === 'le'))
    throw new MetricError(1, "the label le is the histogram's own");
  if (spread) return { name, type, series: [seriesOf(canonicalLabels(labels, 1), value, spread)] };
  return new LoneSeries(name, type, canonicalLabels(labels, 1).labels, value);
}

/** What makes no series is kept all the same, with a note. */
export function seriesAt(
  path: string,
  type: MetricType,
  value: () => number,
  spread?: Spread,
): { families: Family[]; note?: string } {
  try {
    return { families: [familyAt(path, type, value(), spread)] };
  } catch (error) {
    if (!(error instanceof MetricError)) throw error;
    return { families: [], note: `kept, but not exported: ${error.message}` };
  }
}
