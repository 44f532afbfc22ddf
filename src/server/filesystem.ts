/** Puts the features together into the tree that a driver serves. */
import type { Driver } from '../drivers/driver.js';
import { ownMetrics } from '../metrics/own.js';
import { Scraper } from '../metrics/scraper.js';
import { openSource } from '../passthrough/index.js';
import { Rules } from '../passthrough/rules.js';
import type { Source } from '../passthrough/source.js';
import { Board } from '../publish/board.js';
import { publicationFolders } from '../publish/folder.js';
import { Journal } from '../rewrite/journal.js';
import { Recovery } from '../rewrite/recovery.js';
import { Commands } from '../stats/command.js';
import type { Row } from '../stats/format.js';
import { GeneratedFile } from '../stats/generated-file.js';
import { HOST_REPORTS } from '../stats/host.js';
import { DEFAULT_TIMEOUT_MS, STATS_FOLDER, UNMOUNT_FILE } from '../stats/paths.js';
import { reportFolder } from '../stats/reports.js';
import { selfReports } from '../stats/self.js';
import { StatsTree } from '../stats/tree.js';
import { VERSION } from '../version.js';
import type { Activity } from '../vfs/activity.js';
import { toName } from '../vfs/names.js';
import type { Node, Notifier } from '../vfs/types.js';
import { Views } from '../views/index.js';
import { scanTotals } from '../views/scanner.js';
import type { Settings } from './options.js';

/** The program that mounted through the library. */
export interface Application {
  readonly metrics?: () => Promise<string>;
  /** Waits for what the program has already sent. */
  readonly catchUp: () => Promise<void>;
}

export interface FilesystemParts {
  readonly settings: Settings;
  readonly driver: Driver;
  readonly activity: Activity;
  readonly notifier: Notifier;
  readonly application?: Application;
  readonly status: () => Row;
  readonly unmount: () => void;
}

export class Filesystem {
  readonly root: Node;
  readonly stats: StatsTree;
  readonly scraper: Scraper;
  private readonly source?: Source;
  private readonly commands = new Commands();

  constructor(private readonly parts: FilesystemParts) {
    const { settings, driver, activity, application } = parts;
    const stats = (this.stats = new StatsTree(settings.source === undefined ? '' : STATS_FOLDER, application?.catchUp));
    const views = new Views();
    this.source = settings.source === undefined ? undefined : this.openSource(settings.source, views);
    this.root = this.source?.root.node ?? stats.root;

    const board = new Board(settings, stats.prefix, activity, driver.capabilities.has('rewrites'));
    const build = { version: VERSION, driver: driver.name };
    const own = ownMetrics({
      activity,
      board,
      source: this.source,
      build,
      indexBytes: () => views.indexes.memory,
      scannedBytes: () => scanTotals.bytes,
    });
    this.scraper = new Scraper(own, board, activity, application?.metrics);

    stats.put(
      'metrics',
      new GeneratedFile(stats.shown('metrics'), { generate: () => this.scraper.scrape('prometheus') }),
    );
    const self = stats.put(
      'self',
      reportFolder(
        stats.shown('self'),
        selfReports(activity, parts.status, () => this.source),
      ),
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

  /** Finishes what an earlier mount of the source was cut short in. */
  async recover(): Promise<void> {
    const { source } = this;
    if (!source || this.parts.settings.source === undefined) return;
    const top = source.disk.top(this.parts.settings.source);
    await new Recovery(source.disk, top, source.activity.log).run(source.journal).finally(() => top.close());
  }

  /** Lets the commits that are under way end, and makes them durable. */
  async finish(): Promise<void> {
    this.commands.endAll();
    const busy = () => [...(this.source?.files ?? [])].find((file) => file.busy);
    for (let file = busy(); file; file = busy()) await file.settled();
    await this.source?.journal.syncSwaps();
  }

  private openSource(path: string, views: Views): Source {
    const { settings, driver, activity, notifier } = this.parts;
    const { disk, capabilities } = driver;
    const rules = new Rules(settings, {
      rewrites: capabilities.has('rewrites'),
      shareModes: capabilities.has('share-modes'),
    });
    const overlay = { top: new Map([[STATS_FOLDER, this.stats.root]]), missing: views.lookup.bind(views) };
    return openSource({ path, disk, rules, activity, notifier, journal: new Journal(path, disk) }, overlay);
  }
}
