/** One name in the stats tree: its owner, the processes that are attached under it, and their merged metrics. */
import type { Publisher } from '../metrics/catalog.js';
import { MetricError, samplesIn, type Family } from '../metrics/model.js';
import { due, sliced, type Steps } from '../metrics/steps.js';
import type { Item, State } from '../stats/state/index.js';
import type { MemoryNode } from '../stats/folder.js';
import type { StatsTree } from '../stats/tree.js';
import { Refusal } from '../vfs/errors.js';
import { Turns } from '../vfs/later.js';
import { toName } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import type { Identity } from './identity.js';
import { Instance, type Aggregator } from './instance.js';
import { Rejection, type Link, type Peer } from './link.js';
import { upFamily } from './monitor.js';
import type { Parts } from './parts.js';
import { SavedTotals } from './saved-totals.js';
import { ServiceFolder } from './service-folder.js';
import { SharedKnobs } from './shared-knobs.js';
import { summaryTotals } from './summary-totals.js';
import { asFamily, isSummed, Totals, type SummedFamily, type Total } from './totals.js';

/** How long a name stays its owner's, and a total stays in the scrape, once no process has it. */
export const KEPT_MS = 3_600_000;
/** How long a process that died is shown as down. */
const SHOWN_DOWN_MS = 300_000;
const PRUNE_MS = 60_000;
/** Of processes that died, and of runs that ended: a service that crashes in a loop must not fill the memory. */
const MOST_GONE = 100;

/** A sum has no one time of creation. Python's client gives such a gauge beside every counter. */
function isCreationTime({ name }: Family, summed: ReadonlySet<string>): boolean {
  const stem = name.endsWith('_created') ? name.slice(0, -'_created'.length) : undefined;
  return stem !== undefined && (summed.has(stem) || summed.has(`${stem}_total`));
}

function note<K>(times: Map<K, number>, key: K): void {
  times.delete(key);
  times.set(key, Date.now());
}

function forgetOld<K>(times: Map<K, number>, ms: number, most: number): void {
  for (const [key, time] of times) if (times.size > most || Date.now() - time > ms) times.delete(key);
}

export class App implements Publisher, Aggregator {
  readonly instances = new Map<string, Instance>();
  /** The instances that went without a bye, and when. */
  readonly dead = new Map<string, number>();
  /** When its last process went. */
  leftAt = Date.now();
  readonly saved?: SavedTotals;
  readonly folder: ServiceFolder;
  readonly knobs: SharedKnobs;
  private readonly totals: Totals;
  private exported: readonly Family[] = [];
  /** Runs that are not linked, and may come back. */
  private readonly absent = new Map<string, number>();
  private readonly turns = new Turns();
  /** When old runs were last forgotten, and when old series were. */
  private prunedAt = Date.now();
  private sweptAt = Date.now();
  private lastProblem?: string;
  private dropped = false;

  constructor(
    readonly name: string,
    readonly uid: number,
    private readonly stats: StatsTree,
    private readonly parts: Parts,
    private readonly rounds: { readonly catchUp: () => Later<void>; collect(): Later<void> },
    state?: State,
  ) {
    this.totals = new Totals(parts.budgets.of(uid));
    this.saved = state && new SavedTotals(state, name, uid, this.totals);
    this.knobs = new SharedKnobs(name, uid, stats.shown(toName(name)), parts, state);
    this.folder = new ServiceFolder(name, stats, parts, rounds.catchUp, this.knobs, (one) => this.read(one));
  }

  label(): string {
    return `the attached ${this.name}`;
  }

  restore(item: Item): void {
    for (const run of this.saved?.restore(item) ?? []) note(this.absent, run);
  }

  join(identity: Identity, peer: Peer, link: Link): Instance {
    const { worker, run } = identity;
    if (run && this.isLinked(run) && !this.instances.has(worker))
      throw new Rejection(`its registry is already attached under ${this.name}`, true);
    const instance = this.folder.join(
      identity,
      peer,
      link,
      (tree) => new Instance(identity, peer, link, tree, this, this.parts),
    );
    this.instances.set(worker, instance);
    this.dead.delete(worker);
    if (run) this.absent.delete(run);
    return instance;
  }

  left({ identity: { worker, run } }: Instance, graceful: boolean): void {
    this.instances.delete(worker);
    this.leftAt = Date.now();
    if (!graceful) note(this.dead, worker);
    if (run) note(this.absent, run);
    forgetOld(this.dead, SHOWN_DOWN_MS, MOST_GONE);
    forgetOld(this.absent, KEPT_MS, this.parts.settings.maxAttached + MOST_GONE);
    this.folder.left(worker);
  }

  changed(instance: Instance, path: string, node: MemoryNode | undefined): void {
    if (instance.identity.worker) this.knobs.update(instance, path, node);
  }

  room(): number {
    return this.parts.catalog.room(this);
  }

  take(instance: Instance, read: Steps<Family[]>): Later<void> {
    return this.turns.run(() => sliced(this.merge(instance, read)));
  }

  /** Puts what its instances have said into the catalog. */
  export(forEndpoint: boolean): Later<void> {
    return this.turns.run(() => sliced(this.exporting(forEndpoint)));
  }

  drop(): void {
    this.dropped = true;
    this.parts.catalog.withdraw(this);
    this.saved?.drop();
    this.knobs.drop();
    void this.turns.run(() => sliced(this.totals.prune(Infinity, () => true)));
  }

  /** What the service says, as a scrape has it, or what one of its processes does. */
  private async read(instance?: Instance): Promise<readonly Family[]> {
    await this.rounds.collect();
    if (!instance) return [upFamily(this), ...this.exported];
    await instance.answered();
    return this.turns.run(() => {
      if (instance.own) return instance.own;
      throw new Refusal('EIO', instance.tree.shown('metrics'), 'its registry failed, or gave no answer');
    });
  }

  private isLinked(run: string | undefined): boolean {
    for (const { identity } of this.instances.values()) if (identity.run === run) return true;
    return false;
  }

  private *merge(instance: Instance, read: Steps<Family[]>): Steps<void> {
    const { saved } = this;
    const { run = '', worker, summaryTotals: wantsTotals } = instance.identity;
    const changed = saved && ((summed: SummedFamily, total: Total) => saved.changed(summed, total, run));
    let first: string | undefined;
    const add = (family: Family) =>
      this.totals.add(run, family, this.room(), (problem) => (first ??= problem), changed);
    const [summed, rest] = [new Set<string>(), new Array<Family>()];
    instance.samples = 0;
    const families = instance.lag.joined(yield* read);
    for (const family of families) {
      instance.samples += family.series.reduce((sum, series) => sum + samplesIn(series), 0);
      if (due()) yield;
      if (isSummed(family.type)) {
        summed.add(family.name);
        yield* add(family);
      } else {
        rest.push(family);
        if (wantsTotals && family.type === 'summary') yield* add(summaryTotals(family, worker));
      }
    }
    saved?.flush();
    // If nobody scrapes, only those that say bye come here.
    if (Date.now() - this.prunedAt > PRUNE_MS * 2) yield* this.prune(0);
    if (first) instance.report(first);
    instance.own = families.filter((family) => !isCreationTime(family, summed));
    instance.latest = { families: rest.filter((family) => !isCreationTime(family, summed)), at: Date.now() };
  }

  /** Where families clash the first stays, so those that no process has any more come last. */
  private *gather(): Steps<Family[]> {
    const runs = new Set(Array.from(this.instances.values(), ({ identity }) => identity.run));
    const [families, orphans] = [new Array<Family>(), new Array<Family>()];
    for (const summed of this.totals.families.values()) {
      (runs.has(summed.run) ? families : orphans).push(yield* asFamily(summed));
      if (due()) yield;
    }
    let room = this.room() - this.totals.samples;
    for (const instance of this.instances.values())
      for (const family of instance.latest?.families ?? []) {
        const samples = family.series.reduce((sum, series) => sum + samplesIn(series), 0);
        if (due(samples >> 4 || 1)) yield;
        if (samples > room) instance.report('some of its series are left out: there are too many; raise --max-series');
        else {
          families.push(family);
          room -= samples;
        }
      }
    return families.concat(orphans);
  }

  private *exporting(forEndpoint: boolean): Steps<void> {
    const { catalog } = this.parts;
    for (const instance of this.instances.values()) instance.conclude(forEndpoint);
    forgetOld(this.dead, SHOWN_DOWN_MS, MOST_GONE);
    // While a process is silent, there is no telling which series it still has.
    const silent = [...this.instances.values()].some(({ up }) => !up);
    if (Date.now() - this.sweptAt > PRUNE_MS) {
      this.sweptAt = Date.now();
      yield* this.prune(silent ? 0 : Date.now() - KEPT_MS);
    }
    let fault: MetricError | undefined;
    try {
      const claim = yield* catalog.claim(this, yield* this.gather(), {
        skip: (error) => void (fault ??= error),
        // Each of its series has its name as a label, so a publication that has the same one gives way.
        displaces: 'series',
      });
      this.exported = claim.families;
      if (catalog.holds(claim) && !this.dropped) catalog.commit(claim);
      catalog.cancel(claim);
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      fault = error;
    }
    const problem = fault && `some of its series are left out: ${fault.message}`;
    if (problem && problem !== this.lastProblem)
      this.parts.activity.failed(new Refusal('EINVAL', this.stats.shown(toName(this.name)), problem), {
        uid: this.uid,
        pid: 0,
      });
    this.lastProblem = problem;
  }

  private *prune(unseenSince: number): Steps<void> {
    this.prunedAt = Date.now();
    forgetOld(this.absent, KEPT_MS, MOST_GONE);
    const runs = new Set(Array.from(this.instances.values(), ({ identity }) => identity.run));
    yield* this.totals.prune(unseenSince, (run) => runs.has(run) || this.absent.has(run) || this.isLinked(run));
  }
}
