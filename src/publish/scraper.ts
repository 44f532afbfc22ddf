import type { OwnMetrics } from '../metrics/own.js';
import { sliced } from '../metrics/steps.js';
import { PLAIN, writeMetrics, type Dialect } from '../metrics/text-writer.js';
import type { Later } from '../vfs/types.js';
import { familiesAbout } from './own-series.js';
import type { PublicationStore } from './store.js';

/** Room that is never written to takes no memory, so a guess at the text's size errs upwards. */
const ROOM = { start: 64 << 10, line: 128 };

/** Joins livefs's own metrics and all that is in the catalog into one valid text. */
export class Scraper {
  private lastSize = 0;

  constructor(
    private readonly own: OwnMetrics,
    private readonly store: PublicationStore,
    /** Has the applications' registries put into the catalog. */
    private readonly collect: () => Later<void>,
  ) {}

  async scrape(dialect: Dialect): Promise<Buffer[]> {
    const chunks: Buffer[] = [];
    await this.write(dialect, (chunk) => chunks.push(chunk));
    return chunks;
  }

  /** The text of the `metrics` file. Each chunk is copied as it comes, so the text is never in memory twice. */
  async text(): Promise<Buffer> {
    const lines = this.store.catalog.samples + this.store.published.size;
    let [all, size] = [Buffer.allocUnsafe(Math.max(ROOM.start + lines * ROOM.line, this.lastSize * 1.25) | 0), 0];
    await this.write(PLAIN, (chunk) => {
      if (size + chunk.length > all.length) {
        const full = all;
        full.copy((all = Buffer.allocUnsafe((size + chunk.length) * 2)), 0, 0, size);
      }
      size += chunk.copy(all, size);
    });
    return all.subarray(0, (this.lastSize = size));
  }

  private async write(dialect: Dialect, take: (chunk: Buffer) => void): Promise<void> {
    await Promise.all([this.store.settled(), this.collect()]);
    const [own, published] = [this.own.families(), this.store.catalog.snapshot()];
    return sliced(writeMetrics([own, familiesAbout(this.store.published), ...published], dialect, take));
  }
}
