/** Puts together the features that lie over a source. */
import { Carry } from '../carry/index.js';
import { CarryMonitor } from '../carry/monitor.js';
import { reviveCarry } from '../carry/revive.js';
import { AppendTracker } from '../carry/tracker.js';
import type { Driver } from '../drivers/driver.js';
import { LiveFiles } from '../files/live-file.js';
import { filePolicies } from '../files/policies.js';
import type { FileRevival } from '../files/revive.js';
import { Rules } from '../files/rules.js';
import type { History } from '../history/history.js';
import { FileNode } from '../passthrough/file-node.js';
import { FolderNode, type Overlay } from '../passthrough/folder-node.js';
import { revivePassthrough } from '../passthrough/revive.js';
import { SourceNode } from '../passthrough/source-node.js';
import { Journal } from '../rewrite/journal.js';
import { monitorRewrites, rewritesReport } from '../rewrite/monitor.js';
import type { Policies } from '../rewrite/open.js';
import { stagedMetadata } from '../rewrite/policy.js';
import { Recovery } from '../rewrite/recovery.js';
import { Rewrites } from '../rewrite/rewrites.js';
import { locksReport, monitorConflicts } from '../sharing/monitor.js';
import { Source } from '../source/source.js';
import type { Monitor } from '../stats/monitor.js';
import { STATS_FOLDER } from '../stats/paths.js';
import { beneath } from '../sys/covered.js';
import type { Activity } from '../vfs/activity.js';
import { isFile, isFolder } from '../vfs/flags.js';
import { toName } from '../vfs/names.js';
import type { Revival } from '../vfs/revival.js';
import { CACHE_ATTR, type Node, type Notifier } from '../vfs/types.js';
import { isViewName, Views } from '../views/index.js';
import { reviveViews } from '../views/revive.js';
import { Visibility } from '../views/visibility.js';
import { addHistory } from './history.js';
import type { Settings } from './options.js';
import { monitorSource } from './source-health.js';

export interface SourceTreeParts {
  readonly settings: Settings;
  readonly driver: Driver;
  readonly activity: Activity;
  readonly notifier: Notifier;
}

/** Without a source these reports are there too, and empty. */
export function reportNoSource(monitor: Monitor): void {
  monitor.report(
    'locks',
    locksReport(() => []),
  );
  monitor.report('rewrites', rewritesReport());
  monitor.report('carries', new CarryMonitor().report);
}

export class SourceTree {
  readonly root: Node;
  private readonly source: Source;
  private readonly rewrites: Rewrites;
  private readonly policies: Policies;
  private readonly carry: Carry;
  private readonly views: Views;
  private revived?: FileRevival;
  private readonly history: History;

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
    const files = new LiveFiles(rules, activity, notifier);
    const rewrites = (this.rewrites = new Rewrites(files, new Journal(path, disk), settings.mountpoint));
    const carry = (this.carry = new Carry(
      new AppendTracker(rewrites, settings.appendSafe, capabilities.has('own-inodes')),
    ));
    files.changes.add(...filePolicies(files), stagedMetadata(rewrites), carry);
    carry.tracker.monitor.register(monitor.metrics);
    monitor.report('carries', carry.tracker.monitor.report);
    const policies = (this.policies = { files, rewrites, opens: carry });
    const visibility = new Visibility(settings, activity);
    // Each caller must ask for the name, since not all are shown it.
    const top = new Map([[STATS_FOLDER, Object.assign(stats, { caching: CACHE_ATTR })]]);
    const overlay: Overlay = {
      top,
      shows: (...asked) => visibility.showsStats(...asked),
      mayHave: isViewName,
      missing: (...asked) => views.lookup(...asked),
    };
    this.source = new Source(path, disk, settings.allowOther, (inode) => {
      if (isFolder(inode.mode)) return new FolderNode(policies, inode, overlay);
      return isFile(inode.mode) ? new FileNode(policies, inode) : new SourceNode(policies, inode);
    });
    this.root = this.source.root.node;
    this.history = addHistory(this.source, files, settings, monitor);
    const views = (this.views = new Views(
      { ...policies, history: this.history.versions, visibility, mountpoint: toName(settings.mountpoint) },
      monitor.metrics,
    ));

    monitor.report(
      'locks',
      locksReport(() => files.all),
    );
    monitor.report('rewrites', rewritesReport(rewrites));
    monitorConflicts(monitor.metrics, files.shareStats, files.lockContext.stats);
    monitorRewrites(monitor.metrics, rewrites);
    monitorSource(monitor);
  }

  revive(revival: Revival): void {
    this.revived = revivePassthrough(revival, this.source, this.policies);
    reviveCarry(this.revived, this.carry);
    reviveViews(this.revived, this.views.context);
    this.history.saves.revive(revival);
  }

  /** Finishes what an earlier mount of the source was cut short in. */
  async recover(): Promise<void> {
    const { source, rewrites } = this;
    const top = source.disk.top(beneath(this.path));
    const isUntouched = (ino: string) => this.revived?.isUntouched(ino) ?? false;
    await new Recovery(source.disk, top, rewrites.files.activity.log, isUntouched)
      .run(rewrites.journal)
      .finally(() => top.close());
    this.history.versions.start();
  }

  /** Lets the commits that are under way end, and makes them durable. */
  async finish(): Promise<void> {
    const busy = () => [...this.rewrites.files.all].find((file) => file.busy);
    for (let file = busy(); file; file = busy()) await file.settled();
    await this.history.versions.finish();
    await this.source.syncs.flush();
  }
}
