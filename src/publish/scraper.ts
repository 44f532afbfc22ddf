import type { Reader } from '../metrics/catalog.js';
import type { OwnMetrics } from '../metrics/own.js';
import { sliced, type Steps } from '../metrics/steps.js';
import { bytesOf, PLAIN, writeMetrics, type Dialect, type Take } from '../metrics/text-writer.js';
import { SERVER } from '../vfs/attr.js';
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

  /** The endpoint cannot tell who asks, and shows all. */
  async scrape(dialect: Dialect): Promise<Buffer[]> {
    const chunks: Buffer[] = [];
    await this.write(SERVER, dialect, (chunk) => chunks.push(bytesOf(chunk)));
    return chunks;
  }

  /** The text of the `metrics` file. Each chunk is copied as it comes, so the text is never in memory twice. */
  async text(reader: Reader): Promise<Buffer> {
    const lines = this.store.catalog.samples + this.store.published.size;
    let [all, size] = [Buffer.allocUnsafe(Math.max(ROOM.start + lines * ROOM.line, this.lastSize * 1.25) | 0), 0];
    await this.write(reader, PLAIN, (chunk) => {
      const needed = size + Buffer.byteLength(chunk);
      if (needed > all.length) {
        const full = all;
        full.copy((all = Buffer.allocUnsafe(needed * 2)), 0, 0, size);
      }
      size += typeof chunk === 'string' ? all.write(chunk, size) : chunk.copy(all, size);
    });
    return all.subarray(0, (this.lastSize = size));
  }

  private async write(reader: Reader, dialect: Dialect, take: Take): Promise<void> {
    await Promise.all([this.store.settled(), this.collect()]);
    return sliced(this.steps(reader, dialect, take));
  }

  private *steps(reader: Reader, dialect: Dialect, take: Take): Steps<void> {
    const [own, published] = [this.own.families(), this.store.catalog.snapshot(reader)];
    yield* writeMetrics([own, yield* familiesAbout(this.store, reader), published], dialect, take);
  }
}
