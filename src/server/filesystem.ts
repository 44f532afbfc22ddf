/** Puts the features together into the tree that a driver serves. */
import { Attachments } from '../attach/index.js';
import { Logs } from '../logs/index.js';
import { OwnMetrics } from '../metrics/own.js';
import type { Dialect } from '../metrics/text-writer.js';
import { CommandMetric } from '../publish/command-metric.js';
import { PublicationStore } from '../publish/store.js';
import { publicationFolders } from '../publish/folder.js';
import { monitorPublications } from '../publish/monitor.js';
import { Saver } from '../publish/saver.js';
import type { Collector } from '../publish/scraper.js';
import { monitorActivity, monitorProcess } from '../stats/activity-monitor.js';
import { CommandRunner } from '../stats/command-runner.js';
import { Commands } from '../stats/command.js';
import { MemoryFolder } from '../stats/folder.js';
import { watchFollowers } from '../stats/follow.js';
import type { Row } from '../stats/format.js';
import { GeneratedFile } from '../stats/generated-file.js';
import { HOST_REPORTS } from '../stats/host.js';
import type { Monitor } from '../stats/monitor.js';
import { BUILT_IN, DEFAULT_TIMEOUT_MS, JOBS_FOLDER, STATS_FOLDER, UNMOUNT_FILE } from '../stats/paths.js';
import { addReport, reportFolder, valuesReport } from '../stats/reports.js';
import { State, type StateSettings } from '../stats/state/index.js';
import { StatsTree } from '../stats/tree.js';
import { VERSION } from '../sys/installed.js';
import { SERVER } from '../vfs/attr.js';
import { splitPath, toName } from '../vfs/names.js';
import type { Revival } from '../vfs/revival.js';
import type { Caller, Later, Node } from '../vfs/types.js';
import type { Application } from './messages.js';
import { RELOAD_FILE, reloadFile } from './reload-file.js';
import { awaitReturningPrograms } from './returning-programs.js';
import { SeriesTree } from './series.js';
import { reportNoSource, SourceTree, type SourceTreeParts } from './source-tree.js';
import type { Succession } from './succession.js';

export interface FilesystemParts extends SourceTreeParts {
  readonly application?: Application;
  readonly succession?: Succession;
  readonly status: () => Row;
  readonly unmount: () => void;
}

export class Filesystem {
  readonly root: Node;
  /** With `--state`, once `recover` has run. */
  state?: State;
  private readonly source?: SourceTree;
  private readonly stats: StatsTree;
  private readonly commands: Commands;
  private readonly store: PublicationStore;
  private readonly attachments: Attachments;
  private readonly series: SeriesTree;
  private readonly logs?: Logs;

  constructor(private readonly parts: FilesystemParts) {
    const { settings, driver, activity, notifier, application, succession } = parts;
    this.commands = settings.files.length > 0 ? new CommandRunner() : new Commands();
    const catchUp = (): Later<void> => this.attachments.catchUp();
    const stats = (this.stats = new StatsTree(settings.source === undefined ? '' : STATS_FOLDER, catchUp));
    const self = stats.put('self', new MemoryFolder());
    const monitor: Monitor = {
      metrics: new OwnMetrics(),
      report: (name, report) => addReport(self, stats.shown('self'), name, report),
    };
    monitor.report('status', valuesReport(parts.status));
    monitorProcess(monitor, { version: VERSION, driver: driver.name });
    monitorActivity(monitor, activity);

    const store = (this.store = new PublicationStore(
      settings,
      stats.prefix,
      activity,
      driver.capabilities.has('rewrites'),
    ));
    monitorPublications(monitor.metrics, store);
    monitor.metrics.gauge('state_saved', 'Whether publications are being saved to the state folder.', () =>
      this.state ? Number(this.state.saving) : [],
    );
    const shared = { settings, catalog: store.catalog, budgets: store.budgets, activity, notifier };
    this.attachments = new Attachments(stats, shared, driver.capabilities.has('interrupts'), application);
    this.attachments.addTo(self, monitor);
    const collectors: Collector[] = [{ collect: () => this.attachments.collect() }];
    this.series = new SeriesTree(settings, stats, store, monitor.metrics, collectors, catchUp);
    watchFollowers(activity);

    if (settings.source === undefined) reportNoSource(monitor);
    else this.source = new SourceTree(settings.source, parts, stats.root, monitor);
    this.root = this.source?.root ?? stats.root;

    const scrape = { generate: (reader: Caller) => this.series.scraper.text(reader), perUser: true };
    stats.put('metrics', new GeneratedFile(stats.shown('metrics'), scrape));
    const unmount = () => (parts.unmount(), `${process.pid}\n`);
    self.hidden.set(
      UNMOUNT_FILE,
      new GeneratedFile(stats.shown(`self/${UNMOUNT_FILE}`), { generate: unmount, mode: 0o400 }),
    );
    if (succession) {
      const file = reloadFile(stats.shown(`self/${RELOAD_FILE}`), (caller) => succession.reload(caller));
      self.hidden.set(RELOAD_FILE, file);
      succession.monitor(monitor.metrics);
    }
    stats.put('host', reportFolder(stats.shown('host'), HOST_REPORTS));
    for (const folder of publicationFolders(store, catchUp)) {
      if (BUILT_IN.includes(folder.location)) stats.put(folder.location, folder);
      else if (folder.location === JOBS_FOLDER) self.hidden.set(splitPath(JOBS_FOLDER)[1], folder);
      else stats.root.fallbacks?.set(folder.location, folder);
    }
    collectors.push(...this.addCommands(monitor.metrics));
    if (settings.logs.length > 0)
      collectors.push((this.logs = new Logs(settings.logs, settings.source, store, monitor.metrics)));
  }

  /** Says how to bring back what an earlier server of this mount had open. */
  revive(revival: Revival): void {
    this.source?.revive(revival);
    revival.resume(0, () => awaitReturningPrograms(this.stats.root));
  }

  /** For the endpoint, which cannot tell who asks, and shows all. */
  async scrape(dialect: Dialect): Promise<Buffer> {
    const [, text] = await Promise.all([this.attachments.collect(true), this.series.scraper.text(SERVER, dialect)]);
    return text;
  }

  endCommands(): void {
    this.commands.endAll();
  }

  async recover(): Promise<void> {
    await this.restore(this.parts.settings);
    await Promise.all([this.logs?.start(), this.source?.recover()]);
    this.series.start(this.parts.succession);
  }

  async finish(): Promise<void> {
    this.commands.endAll();
    this.series.finish();
    this.logs?.finish();
    this.attachments.close();
    try {
      await this.source?.finish();
    } finally {
      await this.store.settled();
      await this.state?.close();
    }
  }

  private addCommands({ gauge }: OwnMetrics): CommandMetric[] {
    const { stats, store, commands } = this;
    const metrics: CommandMetric[] = [];
    for (const { path, exec, folder, metric, cacheMs, timeoutMs = DEFAULT_TIMEOUT_MS } of this.parts.settings.files) {
      const generate = () => commands.run(exec, folder, timeoutMs);
      const file = stats.put(
        toName(path),
        new GeneratedFile(stats.shown(toName(path)), { generate, cacheMs, timeoutMs }),
      );
      if (metric !== undefined) metrics.push(new CommandMetric(store, path, metric, file));
    }
    gauge('command_error', "Whether a command's metric is missing, because it failed or printed no number.", () =>
      metrics.map(({ path, failing }) => [{ path }, Number(failing)]),
    );
    return metrics;
  }

  private async restore({ state: path, restartable = false, resumed = false }: StateSettings): Promise<void> {
    if (path === undefined) return;
    const state = (this.state = await State.open(path, resumed, this.parts.activity));
    this.store.saver = new Saver(state, this.store, restartable);
    this.attachments.restore(state);
    this.logs?.restore(state);
    await state.start();
  }
}
