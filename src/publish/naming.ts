/** From `room/temperature,unit=c` to the series `room_temperature{unit="c"}`. */
import { METRIC_NAME } from '../metrics/escaping.js';
import { canonicalLabels, checkLabelName, LoneSeries, MetricError, quote } from '../metrics/model.js';
import type { Family, MetricType } from '../metrics/model.js';
import { isText, toText } from '../vfs/names.js';

/** The names under which programs write before they rename. They are never exported. */
export function isTemporary(path: string): boolean {
  return /(^|\/)\.|(\.tmp|~)$/.test(path);
}

/** `path` is relative to `values/` or `counters/`. Folders may carry labels too. */
function familyAt(path: string, type: MetricType, value: number): Family {
  if (!isText(path)) throw new MetricError(1, 'the name is not UTF-8');
  const parts = toText(path)
    .split('/')
    .map((name) => name.split(','));
  const name = parts
    .map(([first]) => first)
    .join('_')
    .replaceAll('-', '_');
  if (!METRIC_NAME.test(name))
    throw new MetricError(
      1,
      `${quote(name)} is not a metric name: use letters, digits, _ and -, and do not start with a digit`,
    );
  const labels = parts
    .flatMap(([, ...pairs]) => pairs)
    .map((pair): [string, string] => {
      const equals = pair.indexOf('=');
      if (equals < 0) throw new MetricError(1, `${quote(pair)} is not a label: write name=value`);
      checkLabelName(pair.slice(0, equals), 1, false);
      return [pair.slice(0, equals), pair.slice(equals + 1)];
    });
  return new LoneSeries(name, type, canonicalLabels(labels, 1).labels, value);
}

/** What makes no series is kept all the same, with a note. */
export function seriesAt(path: string, type: MetricType, value: () => number): { families: Family[]; note?: string } {
  try {
    return { families: [familyAt(path, type, value())] };
  } catch (error) {
    if (!(error instanceof MetricError)) throw error;
    return { families: [], note: `kept, but not exported: ${error.message}` };
  }
}
