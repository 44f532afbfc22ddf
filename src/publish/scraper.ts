import type { OwnMetrics } from '../metrics/own.js';
import { due, sliced, type Steps } from '../metrics/steps.js';
import { PLAIN, writeMetrics, type Dialect } from '../metrics/text-writer.js';
import type { Later } from '../vfs/types.js';
import { familiesAbout } from './own-series.js';
import type { PublicationStore } from './store.js';

function* joined(pieces: Buffer[]): Steps<Buffer> {
  const all = Buffer.allocUnsafe(pieces.reduce((sum, { length }) => sum + length, 0));
  let at = 0;
  for (const piece of pieces) {
    at += piece.copy(all, at);
    if (due(piece.length >> 10)) yield;
  }
  return all;
}

/** Joins livefs's own metrics and all that is in the catalog into one valid text. */
export class Scraper {
  constructor(
    private readonly own: OwnMetrics,
    private readonly store: PublicationStore,
    /** Has the applications' registries put into the catalog. */
    private readonly collect: () => Later<void>,
  ) {}

  async scrape(dialect: Dialect): Promise<Buffer[]> {
    await Promise.all([this.store.settled(), this.collect()]);
    return sliced(this.write(dialect));
  }

  /** The text of the `metrics` file. */
  async text(): Promise<Buffer> {
    return sliced(joined(await this.scrape(PLAIN)));
  }

  private *write(dialect: Dialect): Steps<Buffer[]> {
    const [own, published] = [this.own.families(), this.store.catalog.snapshot()];
    return yield* writeMetrics([own, familiesAbout(this.store.published), ...published], dialect);
  }
}
