/** What all publications share: the limits, the catalog of series, and the record of refusals. */
import { Catalog } from '../metrics/catalog.js';
import type { MetricError } from '../metrics/model.js';
import { sliced } from '../metrics/steps.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { Refusal } from '../vfs/errors.js';
import { GlobRules } from '../vfs/globs.js';
import { joinPath, spell } from '../vfs/names.js';
import { Budgets } from './budgets.js';
import type { PublicationFolder } from './folder.js';
import type { Placed } from './owned.js';
import type { Publication } from './publication.js';
import type { Saver } from './saver.js';

export interface PublicationSettings {
  readonly expire: readonly (readonly [string, number])[];
  readonly buckets: readonly (readonly [string, readonly number[]])[];
  readonly maxFileSize: number;
  readonly maxTotalSize: number;
  readonly maxFiles: number;
  readonly maxSeries: number;
  readonly streamSize: number;
}

const REFUSED_KEPT = 100;

export class PublicationStore {
  /** By a histogram's name. */
  readonly buckets: GlobRules<readonly number[]>;
  readonly catalog: Catalog;
  readonly expiry: GlobRules<number>;
  readonly budgets: Budgets;
  saver?: Saver;
  files = 0;
  bytes = 0;
  refusalCount = 0;
  /** The line at fault, for each path whose latest text was refused. */
  readonly refused = new Map<string, { readonly file: Placed; readonly line: number }>();
  /** `values/` and its kin. */
  tops: readonly PublicationFolder[] = [];
  /** Of those that will expire. */
  readonly timers = new Map<Publication, NodeJS.Timeout>();
  /** How often a published one was renamed. */
  renames = 0;
  /** Large texts that are still being read after their last close. */
  readonly arriving = new Map<Publication, Promise<void>>();

  constructor(
    readonly limits: PublicationSettings,
    private readonly prefix: string,
    readonly activity: Activity,
    /** False where the driver is not told of O_APPEND. */
    readonly seesAppends: boolean,
  ) {
    this.catalog = new Catalog(limits.maxSeries);
    this.budgets = new Budgets(this);
    this.expiry = new GlobRules(limits.expire);
    this.buckets = new GlobRules(limits.buckets);
  }

  /** A path in the stats tree, as users see it in the mount. */
  shown(path: string): string {
    return joinPath(this.prefix, path);
  }

  /** Every publication and folder but the top ones, each after its folder. */
  each(visit: (child: Publication | PublicationFolder) => void): void {
    const folders = [...this.tops];
    for (const folder of folders)
      for (const child of folder.children.values()) {
        visit(child);
        if ('children' in child) folders.push(child);
      }
  }

  /** Those that have content, and a name that is not a temporary one. */
  published(): Publication[] {
    const all = new Array<Publication>(this.files);
    let count = 0;
    this.each((child) => {
      if ('blank' in child && !child.blank && !child.isTemporary) all[count++] = child;
    });
    all.length = count;
    return all;
  }

  countFile(path: string, owner: Pick<Actor, 'uid'>): void {
    if (this.files >= this.limits.maxFiles) throw this.full(path, `${this.limits.maxFiles} files`, 'max-files');
    this.budgets.files.take(owner, 1, () => this.shown(path));
    this.files++;
  }

  countBytes(path: string, more: number, owner: Pick<Actor, 'uid'>): void {
    if (more > 0 && this.bytes + more > this.limits.maxTotalSize)
      throw this.full(path, `${this.limits.maxTotalSize} bytes`, 'max-total-size');
    this.budgets.bytes.take(owner, more, () => this.shown(path));
    this.bytes += more;
  }

  /** Waits for every text whose last close has returned, and for the series of what was saved. */
  async settled(): Promise<void> {
    await sliced(this.catalog.restoring.finish());
    await Promise.all(this.arriving.values());
  }

  refusal(path: string, { code, line, message }: MetricError): Refusal {
    return new Refusal(code, this.shown(path), `line ${line}: ${message}`);
  }

  /** Counts a refusal. With `actor`, it also goes to `self/errors`, since no caller will be failed with it. */
  refuse(file: Placed, error: MetricError, actor?: Actor): Refusal {
    const path = file.location;
    this.refusalCount++;
    this.refused.delete(spell(path));
    this.refused.set(spell(path), { file, line: error.line });
    for (const oldest of this.refused.keys()) {
      if (this.refused.size <= REFUSED_KEPT) break;
      this.refused.delete(oldest);
    }
    const refusal = this.refusal(path, error);
    if (actor) this.activity.failed(refusal, actor);
    return refusal;
  }

  private full(path: string, limit: string, option: string): Refusal {
    return new Refusal('ENOSPC', this.shown(path), `publications can have ${limit} in all; raise --${option}`);
  }
}
