/** What every mount shows of itself: its process, its requests, its open files and its refusals. */
import { LATENCY_BOUNDS, type Activity } from '../vfs/activity.js';
import { appends, reads, writes } from '../vfs/flags.js';
import { spell } from '../vfs/names.js';
import type { Caller } from '../vfs/types.js';
import { keyValues, rounded, table } from './format.js';
import { itemReport, seesAll, visibleTo, type Monitor } from './monitor.js';
import { report, tableReport } from './reports.js';

const BUSIEST = 20;

export function monitorProcess({ metrics: { counter, gauge } }: Monitor, build: Record<string, string>): void {
  const cpuSeconds = () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6;
  gauge('build_info', 'The version and the driver, as labels.', () => [[build, 1]]);
  gauge('start_time_seconds', 'When livefs started, in seconds since 1970.', () => performance.timeOrigin / 1000);
  gauge('resident_memory_bytes', 'Resident memory of the livefs process.', () => process.memoryUsage.rss());
  counter('cpu_seconds_total', 'CPU time of the livefs process.', cpuSeconds);
}

export function monitorActivity(monitor: Monitor, activity: Activity): void {
  const { counter, gauge } = monitor.metrics;
  const perOp = (field: 'count' | 'errors') => () =>
    [...activity.ops].map(([op, stats]) => [{ op }, stats[field]] as const);
  const usedOps = () => [...activity.ops].filter(([, { count }]) => count > 0);

  counter('operations_total', 'Requests answered.', perOp('count'));
  const failures = 'Requests that failed. A name or attribute that is not there is no failure.';
  counter('operation_errors_total', failures, perOp('errors'));
  const duration = 'Time from a request to its answer, waiting included.';
  monitor.metrics.histogram('operation_duration_seconds', duration, LATENCY_BOUNDS, () =>
    usedOps().map(([op, { count, seconds, buckets }]) => ({ labels: { op }, count, sum: seconds, buckets })),
  );
  counter('read_bytes_total', 'Bytes read, except by kernel passthrough.', () => activity.bytesRead);
  counter('written_bytes_total', 'Bytes written, except by kernel passthrough.', () => activity.bytesWritten);
  gauge('open_handles', 'Files that are open.', () => activity.handles.size);
  counter('refusals_total', 'Entries ever made in self/errors.', () => activity.refusalCount);

  const ops = () =>
    usedOps()
      .sort(([, a], [, b]) => b.count - a.count)
      .map(([op, { count, errors, seconds, slowest, byTop }]) => ({
        op,
        count,
        errors,
        mean_us: rounded((seconds / count) * 1e6, 1),
        max_us: rounded(slowest * 1e6, 1),
        by_top: byTop,
      }));
  monitor.report('ops', tableReport(['op', 'count', 'errors', 'mean_us', 'max_us'], ops));

  const io = (reader: Caller) => ({
    read_bytes: activity.bytesRead,
    written_bytes: activity.bytesWritten,
    files: seesAll(reader)
      ? activity.busiest(BUSIEST).map(([path, traffic]) => ({ path: spell(path), ...traffic }))
      : [],
  });
  monitor.report(
    'io',
    report(io, ({ files, ...totals }) => `${keyValues(totals)}\n${table(['path', 'opens', 'read', 'written'], files)}`),
  );

  // As with /proc/PID/io, even the mount's owner is not shown what other users do.
  const programs = ({ uid }: Caller) =>
    activity.programs.report(uid === 0 ? undefined : uid).map((row) => {
      const { command, pid, calls, perSecond, opens, read, written } = row;
      return {
        command,
        pid: pid || null,
        uid: row.uid,
        calls,
        per_second: rounded(perSecond, 1),
        opens,
        read,
        written,
      };
    });
  const columns = ['command', 'pid', 'uid', 'calls', 'per_second', 'opens', 'read', 'written'];
  monitor.report('programs', tableReport(columns, programs));

  const handles = () =>
    [...activity.handles].map(([handle, { uid, pid, since, flags }]) => {
      const access = `${reads(flags) ? 'r' : ''}${writes(flags) ? (appends(flags) ? 'a' : 'w') : ''}`;
      return { uid, pid, since, row: { path: spell(handle.path()), access, uid } };
    });
  monitor.report('handles', itemReport(['path', 'access', 'uid'], handles));

  const errors = (reader: Caller) =>
    visibleTo(reader, activity.refusals).map(({ time, path, pid, code, reason }) => ({
      time,
      path,
      pid,
      code,
      reason,
    }));
  monitor.report('errors', tableReport(['time', 'path', 'pid', 'code', 'reason'], errors));
}
