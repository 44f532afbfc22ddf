/** Puts the features together into the tree that a driver serves. */
import { OwnMetrics } from '../metrics/own.js';
import { sliced, whole } from '../metrics/steps.js';
import { parseMetrics } from '../metrics/text-parser.js';
import { PLAIN } from '../metrics/text-writer.js';
import { within } from '../vfs/later.js';
import { Board } from '../publish/board.js';
import { publicationFolders } from '../publish/folder.js';
import { monitorPublications } from '../publish/monitor.js';
import { Scraper } from '../publish/scraper.js';
import { monitorActivity, monitorProcess } from '../stats/activity-monitor.js';
import { Commands } from '../stats/command.js';
import { MemoryFolder } from '../stats/folder.js';
import type { Row } from '../stats/format.js';
import { GeneratedFile } from '../stats/generated-file.js';
import { HOST_REPORTS } from '../stats/host.js';
import type { Monitor } from '../stats/monitor.js';
import { DEFAULT_TIMEOUT_MS, STATS_FOLDER, UNMOUNT_FILE } from '../stats/paths.js';
import { addReport, reportFolder, valuesReport } from '../stats/reports.js';
import { StatsTree } from '../stats/tree.js';
import { VERSION } from '../version.js';
import { toName } from '../vfs/names.js';
import type { Node } from '../vfs/types.js';
import { ApplicationLink } from './application-link.js';
import type { Application, FromServer, ToServer } from './messages.js';
import { reportNoSource, SourceTree, type SourceTreeParts } from './source-tree.js';

export interface FilesystemParts extends SourceTreeParts {
  readonly application?: Application;
  readonly status: () => Row;
  readonly unmount: () => void;
}

export class Filesystem {
  readonly root: Node;
  readonly stats: StatsTree;
  readonly scraper: Scraper;
  private readonly source?: SourceTree;
  private readonly commands = new Commands();

  constructor(parts: FilesystemParts) {
    const { settings, driver, activity } = parts;
    const send = (message: FromServer) => void process.send?.(message, undefined, undefined, () => undefined);
    const application =
      parts.application && new ApplicationLink(send, parts.application.hasRegistry, settings.streamSize);
    const stats = (this.stats = new StatsTree(settings.source === undefined ? '' : STATS_FOLDER, application?.catchUp));
    if (application) process.on('message', (message: ToServer) => application.receive(message, stats));
    const self = stats.put('self', new MemoryFolder());
    const monitor: Monitor = {
      metrics: new OwnMetrics(),
      report: (name, report) => addReport(self, stats.shown('self'), name, report),
    };
    monitor.report('status', valuesReport(parts.status));
    monitorProcess(monitor, { version: VERSION, driver: driver.name });
    monitorActivity(monitor, activity);

    const board = new Board(settings, stats.prefix, activity, driver.capabilities.has('rewrites'));
    monitorPublications(monitor.metrics, board);
    const publisher = { label: () => 'the application', unlimited: true };
    let up = 0;
    if (application?.metrics) monitor.metrics.gauge('application_up', 'Whether the application answered.', [], () => up);
    this.scraper = new Scraper(monitor.metrics, board, async () => {
      const text = await within(2000, application?.metrics?.().catch(() => undefined), () => undefined);
      const skip = () => undefined;
      const families = await sliced(parseMetrics(text ?? '', { skip }));
      board.catalog.commit(whole(board.catalog.claim(publisher, families, { skip, displaces: true })));
      up = Number(text !== undefined);
    });

    if (settings.source === undefined) reportNoSource(monitor);
    else this.source = new SourceTree(settings.source, parts, stats.root, monitor);
    this.root = this.source?.root ?? stats.root;

    stats.put(
      'metrics',
      new GeneratedFile(stats.shown('metrics'), { generate: () => this.scraper.scrape(PLAIN) }),
    );
    const unmount = () => (parts.unmount(), `${process.pid}\n`);
    self.hidden.set(
      UNMOUNT_FILE,
      new GeneratedFile(stats.shown(`self/${UNMOUNT_FILE}`), { generate: unmount, mode: 0o400 }),
    );
    stats.put('host', reportFolder(stats.shown('host'), HOST_REPORTS));
    for (const folder of publicationFolders(board)) stats.put(folder.location, folder);
    for (const { path, exec, folder, cacheMs, timeoutMs = DEFAULT_TIMEOUT_MS } of settings.files) {
      const generate = () => this.commands.run(exec, folder, timeoutMs);
      stats.put(toName(path), new GeneratedFile(stats.shown(toName(path)), { generate, cacheMs, timeoutMs }));
    }
  }

  async recover(): Promise<void> {
    await this.source?.recover();
  }

  async finish(): Promise<void> {
    this.commands.endAll();
    await this.source?.finish();
  }
}
