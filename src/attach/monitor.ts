import { canonicalLabels, OWN_PREFIX, seriesOf, type Family } from '../metrics/model.js';
import type { Reading } from '../metrics/own.js';
import { itemReport, type Monitor } from '../stats/monitor.js';
import type { App } from './app.js';
import type { Host } from './host.js';

const UP_HELP = 'Whether an application answered this scrape.';

const upOf = ({ name: app, instances, dead }: App) => [
  ...Array.from(instances, ([worker, { up }]) => [{ app, worker }, Number(up)] as const),
  ...Array.from(dead.keys(), (worker) => [{ app, worker }, 0] as const),
];

/** For a service's own `metrics`, which must show whom it lacks. */
export function upFamily(app: App): Family {
  const series = upOf(app).map(([labels, up]) => seriesOf(canonicalLabels(Object.entries(labels), 1), up));
  return { name: `${OWN_PREFIX}application_up`, type: 'gauge', help: UP_HELP, series };
}

export function monitorAttached(monitor: Monitor, apps: ReadonlyMap<string, App>, host?: Host): void {
  const instances = () => [...apps.values()].flatMap((app) => [...app.instances.values()]);
  const up = (): Reading => [
    ...(host?.description.hasRegistry ? [[{}, Number(host.up)] as const] : []),
    ...[...apps.values()].flatMap(upOf),
  ];
  monitor.metrics.gauge('application_up', UP_HELP, up);
  monitor.metrics.counter('application_cpu_seconds_total', 'CPU time of an attached process.', () => {
    // A process that is attached under several names has one reading.
    const readings = new Map(instances().map((instance) => [instance.pid || instance, instance.cpuSeconds]));
    return instances().flatMap((instance) => {
      const [{ app, worker }, seconds = NaN] = [instance.identity, readings.get(instance.pid || instance)];
      return seconds >= 0 && seconds < Infinity ? [[{ app, worker }, seconds] as const] : [];
    });
  });
  monitor.metrics.gauge('attached_processes', 'Processes that are attached.', () => instances().length);
  monitor.report(
    'attached',
    itemReport(['name', 'instance', 'state', 'files', 'series', 'link', 'uid'], () =>
      instances().map(({ identity, peer: { uid, pid }, since, up, files, samples, link, cpuSeconds }) => ({
        uid,
        pid,
        since,
        row: {
          name: identity.app,
          instance: identity.worker || null,
          state: up ? 'up' : 'down',
          files: files.count,
          series: samples,
          link: link.transport.kind,
          uid,
          cpu_seconds: cpuSeconds ?? null,
        },
      })),
    ),
  );
}
