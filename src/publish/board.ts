/** What all publications share: the limits, the catalog of series, and the record of refusals. */
import { Catalog, countSamples, type Publisher } from '../metrics/catalog.js';
import { MetricError, OWN_PREFIX, singleSeries, type Family } from '../metrics/model.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { SERVER } from '../vfs/attr.js';
import { Refusal } from '../vfs/errors.js';
import { GlobRules } from '../vfs/globs.js';
import { joinPath, spell } from '../vfs/names.js';
import { Publication } from './publication.js';

export interface BoardSettings {
  readonly expire: readonly (readonly [string, number])[];
  readonly maxFileSize: number;
  readonly maxTotalSize: number;
  readonly maxFiles: number;
  readonly maxSeries: number;
  readonly streamSize: number;
}

const REFUSED_KEPT = 100;
const UPDATED = `${OWN_PREFIX}publication_update_timestamp_seconds`;
const APPLICATION: Publisher = { label: () => 'the application' };

export class Board {
  readonly catalog = new Catalog();
  readonly expiry: GlobRules<number>;
  files = 0;
  bytes = 0;
  series = 0;
  refusalCount = 0;
  /** The line at fault, for each path whose latest text was refused. */
  readonly refused = new Map<string, number>();
  private readonly sampleCounts = new Map<Publisher, number>();

  constructor(
    readonly limits: BoardSettings,
    private readonly prefix: string,
    readonly activity: Activity,
    /** False where the driver is not told of O_APPEND. */
    readonly seesAppends: boolean,
  ) {
    this.expiry = new GlobRules(limits.expire);
  }

  /** A path in the stats tree, as users see it in the mount. */
  shown(path: string): string {
    return joinPath(this.prefix, path);
  }

  countFile(path: string): void {
    if (this.files >= this.limits.maxFiles) throw this.full(path, `${this.limits.maxFiles} files`, 'max-files');
    this.files++;
  }

  countBytes(path: string, more: number): void {
    if (more > 0 && this.bytes + more > this.limits.maxTotalSize)
      throw this.full(path, `${this.limits.maxTotalSize} bytes`, 'max-total-size');
    this.bytes += more;
  }

  /** Throws a MetricError if `families` cannot take the place of what those `leaving` export. */
  check(families: readonly Family[], leaving: readonly Publisher[]): void {
    const reserved = families.find(({ name }) => `${name}_`.startsWith(OWN_PREFIX));
    if (reserved)
      throw new MetricError(reserved.series[0]?.line ?? 1, `names that start with ${OWN_PREFIX} belong to livefs`);
    this.catalog.check(families, leaving);
    const after = leaving.reduce(
      (sum, publisher) => sum - (this.sampleCounts.get(publisher) ?? 0),
      this.series + countSamples(families),
    );
    if (after > this.limits.maxSeries)
      throw new MetricError(
        1,
        `publications can have ${this.limits.maxSeries} series in all; raise --max-series`,
        'ENOSPC',
      );
  }

  /** Exports checked families, and with them the time of this update and any of livefs's own about it. */
  export(publication: Publication, families: readonly Family[], own: readonly Family[] = []): void {
    const path = spell(publication.location);
    const updated = singleSeries(
      UPDATED,
      'gauge',
      'When a publication last changed, in seconds since 1970.',
      [['path', path]],
      Date.now() / 1000,
    );
    this.withdraw(publication);
    this.catalog.set(publication, [...families, ...own, updated]);
    this.sampleCounts.set(publication, countSamples(families));
    this.series += countSamples(families);
  }

  withdraw(publisher: Publisher): void {
    this.catalog.set(publisher, []);
    this.series -= this.sampleCounts.get(publisher) ?? 0;
    this.sampleCounts.delete(publisher);
  }

  /** The application cannot be refused, so a publication in its way stops being exported. */
  setApplicationMetrics(families: readonly Family[]): void {
    for (const rival of this.catalog.rivals(families, APPLICATION)) {
      if (!(rival instanceof Publication)) continue;
      this.export(rival, []);
      this.refuse(
        rival.location,
        new MetricError(1, "it is no longer exported: it clashes with the application's metrics"),
        SERVER,
      );
    }
    this.catalog.set(APPLICATION, families);
  }

  refusal(path: string, { code, line, message }: MetricError): Refusal {
    return new Refusal(code, this.shown(path), `line ${line}: ${message}`);
  }

  /** Counts a refusal. With `actor`, it also goes to `self/errors`, since no caller will be failed with it. */
  refuse(path: string, error: MetricError, actor?: Actor): Refusal {
    this.refusalCount++;
    this.refused.delete(spell(path));
    this.refused.set(spell(path), error.line);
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
