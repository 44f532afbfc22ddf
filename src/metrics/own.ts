/** livefs's own metrics. Requests only bump plain numbers; these are read from them at each scrape. */
import { Counter, Gauge, Registry } from 'prom-client';
import type { Source } from '../passthrough/source.js';
import type { Board } from '../publish/board.js';
import type { WaitStats } from '../sharing/waits.js';
import { LATENCY_BOUNDS, type Activity } from '../vfs/activity.js';
import { OWN_PREFIX } from './model.js';

export interface Subjects {
  readonly activity: Activity;
  readonly board: Board;
  readonly source?: Source;
  readonly build: Record<string, string>;
  readonly indexBytes: () => number;
  readonly scannedBytes: () => number;
}

type Reading = number | (readonly [labels: Record<string, string>, value: number])[];

const by = (label: string, values: Record<string, number>): Reading =>
  Object.entries(values).map(([name, value]) => [{ [label]: name }, value]);

/** A prom-client Histogram must see every observation, which costs more than a fast request does. */
function latencyHistogram({ ops }: Activity) {
  const name = `${OWN_PREFIX}operation_duration_seconds`;
  const values = () =>
    [...ops].flatMap(([op, { count, seconds, buckets }]) => {
      if (count === 0) return [];
      let total = 0;
      const bucket = (le: string | number, value: number) => ({
        metricName: `${name}_bucket`,
        labels: { op, le },
        value,
      });
      return [
        ...LATENCY_BOUNDS.map((bound, index) => bucket(bound, (total += buckets[index] ?? 0))),
        bucket('+Inf', count),
        { metricName: `${name}_sum`, labels: { op }, value: seconds },
        { metricName: `${name}_count`, labels: { op }, value: count },
      ];
    });
  return {
    name,
    get: () => ({
      name,
      type: 'histogram',
      help: 'Time from a request to its answer, waiting included.',
      values: values(),
    }),
  };
}

export function ownMetrics({ activity, board, source, build, indexBytes, scannedBytes }: Subjects): Registry {
  const registry = new Registry();
  const define =
    (Kind: typeof Counter | typeof Gauge) =>
    (name: string, help: string, labelNames: string[], read: () => Reading) => {
      const metric: Counter | Gauge = new Kind({
        name: OWN_PREFIX + name,
        help,
        labelNames,
        registers: [registry],
        collect: () => {
          const reading = read();
          metric.reset();
          for (const [labels, value] of typeof reading === 'number' ? [[{}, reading] as const] : reading)
            metric.inc(labels, value);
        },
      });
    };
  const [counter, gauge] = [define(Counter), define(Gauge)];
  const perOp = (field: 'count' | 'errors') => () =>
    [...activity.ops].map(([op, stats]) => [{ op }, stats[field]] as const);

  gauge('build_info', 'The version and the driver, as labels.', Object.keys(build), () => [[build, 1]]);
  gauge('start_time_seconds', 'When livefs started, in seconds since 1970.', [], () => performance.timeOrigin / 1000);
  gauge('resident_memory_bytes', 'Resident memory of the livefs process.', [], () => process.memoryUsage.rss());
  counter(
    'cpu_seconds_total',
    'CPU time of the livefs process.',
    [],
    () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6,
  );
  counter('operations_total', 'Requests answered.', ['op'], perOp('count'));
  counter(
    'operation_errors_total',
    'Requests that failed. A name or attribute that is not there is no failure.',
    ['op'],
    perOp('errors'),
  );
  registry.registerMetric(latencyHistogram(activity) as unknown as Counter);
  counter('read_bytes_total', 'Bytes read, except by kernel passthrough.', [], () => activity.bytesRead);
  counter('written_bytes_total', 'Bytes written, except by kernel passthrough.', [], () => activity.bytesWritten);
  gauge('open_handles', 'Files that are open.', [], () => activity.handles.size);
  counter('refusals_total', 'Entries ever made in self/errors.', [], () => activity.refusalCount);

  gauge('publications', 'Files and folders that publishers have made.', [], () => board.files);
  gauge('published_series', 'Series that publications export.', [], () => board.series);
  gauge('published_bytes', 'Memory that publications and their writers hold.', [], () => board.bytes);
  counter('publication_errors_total', 'Publications that were refused.', [], () => board.refusalCount);
  gauge(
    'publication_error',
    'A publication whose latest text was refused, and the line at fault.',
    ['path', 'line'],
    () => [...board.refused].map(([path, line]) => [{ path, line: String(line) }, 1]),
  );
  if (!source) return registry;

  const waits = (field: keyof WaitStats) => () =>
    by('kind', { share: source.shareStats[field], lock: source.lockContext.stats[field] });
  counter(
    'conflicts_total',
    'Calls that met a share mode or a lock, and waited or failed.',
    ['kind'],
    waits('conflicts'),
  );
  gauge('waiters', 'Calls that are waiting for a share mode or a lock.', ['kind'], waits('waiters'));
  counter('wait_seconds_total', 'Time spent in waits that have ended.', ['kind'], waits('seconds'));
  const { rewriteStats } = source;
  gauge('open_rewrites', 'Rewrites under way.', [], () =>
    [...source.files].reduce((sum, { stages }) => sum + stages.size, 0),
  );
  counter('rewrite_commits_total', 'Rewrites, line edits and drains that took effect.', ['method'], () =>
    by('method', rewriteStats.commits),
  );
  counter('rewrite_discards_total', 'Rewrites, line edits and drains that left the old content.', ['reason'], () =>
    by('reason', rewriteStats.discards),
  );
  counter(
    'rewrite_carried_bytes_total',
    'Appended bytes that were carried over into new content.',
    [],
    () => rewriteStats.carriedBytes,
  );
  gauge('line_index_bytes', 'Memory that line indexes hold.', [], indexBytes);
  counter('line_scanned_bytes_total', 'Bytes searched for line endings.', [], scannedBytes);
  return registry;
}
