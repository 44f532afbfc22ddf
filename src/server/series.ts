/** Puts together `series/` and the past that it shows. */
import type { OwnMetrics } from '../metrics/own.js';
import { Scraper, type Collector } from '../publish/scraper.js';
import type { PublicationStore } from '../publish/store.js';
import { SeriesFolder } from '../series/folder.js';
import { copyPastTo, restorePast } from '../series/handover.js';
import { Past } from '../series/past.js';
import type { StatsTree } from '../stats/tree.js';
import { SERVER } from '../vfs/attr.js';
import type { Later } from '../vfs/types.js';
import type { Settings } from './options.js';
import type { Succession } from './succession.js';
import { parseAge } from './values.js';

export class SeriesTree {
  readonly scraper: Scraper;
  readonly past: Past;
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly settings: Settings,
    stats: StatsTree,
    private readonly store: PublicationStore,
    own: OwnMetrics,
    collectors: readonly Collector[],
    catchUp: () => Later<void>,
  ) {
    const past = (this.past = new Past(settings.past, settings.pastSize));
    const scraper = (this.scraper = new Scraper(own, store, collectors, (version) => past.record(version)));
    const parseDuration = (text: string) => parseAge(text, false);
    const folder = new SeriesFolder(stats.shown('series'), { scraper, past, parseDuration }, catchUp);
    (stats.root.fallbacks ??= new Map()).set('series', folder);
    store.catalog.observer = {
      ended: (version) => past.record(version),
      changed: (version) => folder.changed(version),
    };
    own.gauge('past_bytes', 'Memory that the samples of series/NAME@past hold.', () => past.bytes);
  }

  /** Call it once an earlier server has ended. */
  start(succession?: Succession): void {
    const { past, store } = this;
    if (succession) copyPastTo(past, succession.past);
    if (succession?.earlierPast !== undefined)
      past.restored = restorePast(past, succession.earlierPast).catch((error: unknown) =>
        store.activity.failed(error, SERVER),
      );
    let busy = false;
    const sample = () => {
      if (busy) return;
      busy = true;
      void this.scraper
        .collect()
        .catch((error: unknown) => this.store.activity.failed(error, SERVER))
        .finally(() => (busy = false));
    };
    if (this.settings.sample > 0) this.timer = setInterval(sample, this.settings.sample).unref();
  }

  finish(): void {
    clearInterval(this.timer);
  }
}
