/** From `room/temperature,unit=c` to the series `room_temperature{unit="c"}`. */
import { METRIC_NAME, MetricError, quote, singleSeries, type Family, type MetricType } from '../metrics/model.js';
import { isText, toText } from '../vfs/names.js';

/** The names under which programs write before they rename. They are never exported. */
export function isTemporary(path: string): boolean {
  return /(^|\/)\.|(\.tmp|~)$/.test(path);
}

/** `path` is relative to `values/` or `counters/`. Folders may carry labels too. */
export function seriesAt(path: string, type: MetricType, value: number): Family {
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
      return [pair.slice(0, equals), pair.slice(equals + 1)];
    });
  return singleSeries(name, type, undefined, labels, value);
}
