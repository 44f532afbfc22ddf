/** Puts together the features that lie over a source. */
import type { Driver } from '../drivers/driver.js';
import { openSource } from '../passthrough/index.js';
import { Rules } from '../passthrough/rules.js';
import type { Source } from '../passthrough/source.js';
import { Journal } from '../rewrite/journal.js';
import { monitorRewrites, rewritesReport } from '../rewrite/monitor.js';
import { Recovery } from '../rewrite/recovery.js';
import { locksReport, monitorConflicts } from '../sharing/monitor.js';
import type { Monitor } from '../stats/monitor.js';
import { STATS_FOLDER } from '../stats/paths.js';
import type { Activity } from '../vfs/activity.js';
import type { Node, Notifier } from '../vfs/types.js';
import { Views } from '../views/index.js';
import type { Settings } from './options.js';

export interface SourceTreeParts {
  readonly settings: Settings;
  readonly driver: Driver;
  readonly activity: Activity;
  readonly notifier: Notifier;
}

/** Without a source these reports are there too, and empty. */
export function reportNoSource(monitor: Monitor): void {
  monitor.report('locks', locksReport([]));
  monitor.report('rewrites', rewritesReport(Array));
}

export class SourceTree {
  readonly root: Node;
  private readonly source: Source;

  constructor(
    private readonly path: string,
    { settings, driver, activity, notifier }: SourceTreeParts,
    stats: Node,
    monitor: Monitor,
  ) {
    const { disk, capabilities } = driver;
    const rules = new Rules(settings, {
      rewrites: capabilities.has('rewrites'),
      shareModes: capabilities.has('share-modes'),
    });
    const views = new Views(monitor.metrics);
    const overlay = { top: new Map([[STATS_FOLDER, stats]]), missing: views.lookup.bind(views) };
    const source = openSource({ path, disk, rules, activity, notifier, journal: new Journal(path, disk) }, overlay);
    [this.source, this.root] = [source, source.root.node];

    const stages = () => [...source.files].flatMap((file) => [...file.stages]);
    monitor.report('locks', locksReport(source.files));
    monitor.report('rewrites', rewritesReport(stages));
    monitorConflicts(monitor.metrics, source.shareStats, source.lockContext.stats);
    monitorRewrites(monitor.metrics, source.rewriteStats, stages);
  }

  /** Finishes what an earlier mount of the source was cut short in. */
  async recover(): Promise<void> {
    const { source } = this;
    const top = source.disk.top(this.path);
    await new Recovery(source.disk, top, source.activity.log).run(source.journal).finally(() => top.close());
  }

  /** Lets the commits that are under way end, and makes them durable. */
  async finish(): Promise<void> {
    const busy = () => [...this.source.files].find((file) => file.busy);
    for (let file = busy(); file; file = busy()) await file.settled();
    await this.source.journal.syncSwaps();
  }
}
