import type { Catalog, Publisher, Reader, Version } from '../metrics/catalog.js';
import { spellName } from '../metrics/escaping.js';
import { listOf, OWN_PREFIX, type Family } from '../metrics/model.js';
import type { OwnMetrics } from '../metrics/own.js';
import { due, sliced, whole, type Steps } from '../metrics/steps.js';
import { parseMetrics, type Memory } from '../metrics/text-parser.js';
import { PLAIN, writeMetrics, type Dialect, type Exported, type Take } from '../metrics/text-writer.js';
import { after } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { familiesAbout } from './own-series.js';
import type { PublicationStore } from './store.js';

/** Room that is never written to takes no memory, so a guess at the text's size errs upwards. */
const ROOM = { start: 64 << 10, line: 128 };
/** Programs that lacked a family this recently are not asked for it. */
const ASKED_RECENTLY_MS = 5000;
const LIVEFS: Publisher = { label: () => 'livefs' };

/** What has to be asked before its series are in the catalog. */
export interface Collector {
  /** The names of its families, where those are known beforehand. */
  readonly names?: ReadonlySet<string>;
  collect(): Later<void>;
}

/** Joins livefs's own metrics and all that is in the catalog: into one valid text, or one family at a time. */
export class Scraper {
  readonly catalog: Catalog;
  private lastSize = 0;
  private askedAt = -Infinity;
  private readonly memory: Memory = new Map();

  constructor(
    private readonly own: OwnMetrics,
    private readonly store: PublicationStore,
    private readonly collectors: readonly Collector[],
    /** Is told of each reading of our own metrics. */
    private readonly sampled: (version: Version) => void,
  ) {
    this.catalog = store.catalog;
  }

  /** Asks everyone, and gives our own families. */
  async collect(): Promise<Family[]> {
    await Promise.all([this.store.settled(), ...this.collectors.map(async (each) => each.collect())]);
    this.askedAt = performance.now();
    const families = whole(parseMetrics(await this.own.text(), { memory: this.memory }));
    this.sampled({ publisher: LIVEFS, families, at: Date.now() });
    return families;
  }

  /** Each chunk is copied as it comes, so the text is never in memory twice. */
  async text(reader: Reader, dialect = PLAIN): Promise<Buffer> {
    const own = await this.collect();
    const lines = this.catalog.samples + this.store.files;
    let [all, size] = [Buffer.allocUnsafe(Math.max(ROOM.start + lines * ROOM.line, this.lastSize * 1.25) | 0), 0];
    const take: Take = (chunk) => {
      const needed = size + Buffer.byteLength(chunk);
      if (needed > all.length) {
        const full = all;
        full.copy((all = Buffer.allocUnsafe(needed * 2)), 0, 0, size);
      }
      size += typeof chunk === 'string' ? all.write(chunk, size) : chunk.copy(all, size);
    };
    await sliced(this.writing(own, reader, dialect, take));
    return all.subarray(0, (this.lastSize = size));
  }

  /** Of all families, as the `metrics` file spells them. */
  async names(reader: Reader): Promise<string[]> {
    return sliced(this.naming(await this.collect(), reader));
  }

  /** Nobody is asked about a name that is known. */
  has(name: string, reader: Reader): Later<boolean> {
    return after(
      sliced(this.published(name, reader)),
      (known) => known.length > 0 || after(this.family(name, reader), ({ length }) => length > 0),
    );
  }

  /** One family, in the parts that its publishers have. It takes no longer for all the others that there are. */
  family(name: string, reader: Reader): Later<Exported[]> {
    if (name.startsWith(OWN_PREFIX) && !this.catalog.publisherOf(name))
      return this.collect().then((own) => sliced(this.ownFamily(own, name, reader)));
    const isPushed = this.catalog.publisherOf(name) && !this.catalog.publisherOf(name, ({ pushes }) => !pushes);
    const asksAll = !isPushed || performance.now() - this.askedAt > ASKED_RECENTLY_MS;
    if (asksAll) this.askedAt = performance.now();
    const answers = this.collectors.filter(({ names }) => names?.has(name) ?? asksAll).map((each) => each.collect());
    const waits = [...answers, ...this.store.arriving.values()].filter((each) => each instanceof Promise);
    return after(waits.length > 0 ? Promise.all(waits) : undefined, () => sliced(this.published(name, reader)));
  }

  private *published(name: string, reader: Reader): Steps<Exported[]> {
    const families: Exported[] = [];
    for (const version of yield* this.catalog.versionsOf(name)) {
      if (version.publisher.showsTo?.(reader) !== false) families.push(...version.families);
      if (due()) yield;
    }
    return families;
  }

  private *ownFamily(own: readonly Exported[], name: string, reader: Reader): Steps<Exported[]> {
    const isWanted = (family: Exported) => family.name === name && family.series.length > 0;
    return (own.some(isWanted) ? own : yield* familiesAbout(this.store, reader)).filter(isWanted);
  }

  private *everything(own: Family[], reader: Reader): Steps<(Exported | readonly Exported[])[][]> {
    const published = this.catalog.snapshot(reader);
    return [own, yield* familiesAbout(this.store, reader), published];
  }

  private *writing(own: Family[], reader: Reader, dialect: Dialect, take: Take): Steps<void> {
    yield* writeMetrics(yield* this.everything(own, reader), dialect, take);
  }

  private *naming(own: Family[], reader: Reader): Steps<string[]> {
    const names = new Set<string>();
    for (const list of yield* this.everything(own, reader))
      for (const families of list)
        for (const { name, series } of listOf(families)) {
          if (series.length > 0) names.add(spellName(name, 'underscores'));
          if (due()) yield;
        }
    return [...names];
  }
}
