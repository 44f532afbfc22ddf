/** The folder of one name, and in it those of its processes. */
import type { Family } from '../metrics/model.js';
import { StatsTree } from '../stats/tree.js';
import { joinPath, toName } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import { addDebugFiles, debugHandler } from './debug-files.js';
import type { Identity } from './identity.js';
import type { Instance } from './instance.js';
import { Rejection, type Link, type LinkHandler, type Peer } from './link.js';
import { metricsFile } from './metrics-file.js';
import type { Parts } from './parts.js';
import type { SharedKnobs } from './shared-knobs.js';

/** It is there while either link of its process is. One whose event loop is blocked can make only the second. */
export interface ProcessFolder {
  readonly tree: StatsTree;
  readonly peer: Peer;
  readonly process?: string;
  link?: Link;
  debugLink?: Link;
}

export class ServiceFolder {
  /** By instance. A process that gave none has the service's own folder, under ''. */
  readonly processes = new Map<string, ProcessFolder>();

  constructor(
    private readonly name: string,
    private readonly stats: StatsTree,
    private readonly parts: Parts,
    private readonly catchUp: () => Later<void>,
    private readonly knobs: SharedKnobs,
    /** The series of the whole service, or of one process. */
    private readonly read: (instance?: Instance) => Promise<readonly Family[]>,
  ) {}

  /** Whether the other link of this process has made its folder. */
  knows({ worker, process }: Identity): boolean {
    return process !== undefined && this.processes.get(worker)?.process === process;
  }

  join(identity: Identity, peer: Peer, link: Link, make: (tree: StatsTree) => Instance): Instance {
    const folder = this.folderFor(identity, peer, 'link');
    const { tree } = folder;
    const instance = make(tree);
    folder.link = link;
    if (identity.debug) addDebugFiles(tree, link, peer);
    if (!identity.run) return instance;
    const own = metricsFile(tree.shown('metrics'), peer, () => this.read(identity.worker ? instance : undefined));
    (tree.root.fallbacks ??= new Map()).set('metrics', own);
    if (identity.worker && !this.knobs.tree.get('metrics'))
      this.knobs.tree.put(
        'metrics',
        metricsFile(this.knobs.tree.shown('metrics'), peer, () => this.read()),
      );
    return instance;
  }

  joinForDebugging(identity: Identity, peer: Peer, link: Link): LinkHandler {
    const folder = this.folderFor(identity, peer, 'debugLink');
    const removeFiles = addDebugFiles(folder.tree, link, peer);
    folder.debugLink = link;
    return debugHandler(
      (bytes) => this.parts.budgets.of(peer.uid).countBytes(folder.tree.prefix, bytes),
      () => {
        removeFiles();
        folder.debugLink = undefined;
        if (!folder.link) this.remove(identity.worker);
      },
    );
  }

  left(worker: string): void {
    this.processes.get(worker)?.debugLink?.close();
    this.remove(worker);
  }

  private remove(worker: string): void {
    this.processes.delete(worker);
    if (this.processes.size === 0) this.knobs.tree.remove('metrics');
    const folders = [this.locationOf(worker), this.locationOf('')].map((location) => this.stats.get(location));
    this.stats.remove(this.locationOf(worker));
    for (const folder of folders) if (folder) this.parts.notifier.attrChanged(folder);
  }

  private folderFor(identity: Identity, peer: Peer, role: 'link' | 'debugLink'): ProcessFolder {
    const { worker, process } = identity;
    const { processes, stats } = this;
    const holder = processes.get(worker) ?? (worker ? processes.get('') : [...processes.values()][0]);
    if (holder && this.knows(identity) && !holder[role]) return holder;
    if (holder)
      throw new Rejection(
        `${holder.tree.prefix} is in use by another process; give each one an instance of its own`,
        true,
      );
    if (worker && processes.size === 0) {
      const { root } = new StatsTree('', undefined, peer);
      this.knobs.showIn(stats.put(this.locationOf(''), root));
    }
    const folder = { tree: new StatsTree(stats.shown(this.locationOf(worker)), this.catchUp, peer), peer, process };
    stats.put(this.locationOf(worker), folder.tree.root);
    processes.set(worker, folder);
    return folder;
  }

  private locationOf(worker: string): string {
    return toName(worker ? joinPath(this.name, worker) : this.name);
  }
}
