import type { Reader } from '../metrics/catalog.js';
import type { OwnMetrics } from '../metrics/own.js';
import { sliced, type Steps } from '../metrics/steps.js';
import { parseMetrics, type Memory } from '../metrics/text-parser.js';
import { PLAIN, writeMetrics, type Dialect, type Take } from '../metrics/text-writer.js';
import type { Later } from '../vfs/types.js';
import { familiesAbout } from './own-series.js';
import type { PublicationStore } from './store.js';

/** Room that is never written to takes no memory, so a guess at the text's size errs upwards. */
const ROOM = { start: 64 << 10, line: 128 };

/** Joins livefs's own metrics and all that is in the catalog into one valid text. */
export class Scraper {
  private lastSize = 0;
  private readonly memory: Memory = new Map();

  constructor(
    private readonly own: OwnMetrics,
    private readonly store: PublicationStore,
    /** Has the applications' registries put into the catalog. */
    private readonly collect: () => Later<void>,
  ) {}

  /** Each chunk is copied as it comes, so the text is never in memory twice. */
  async text(reader: Reader, dialect = PLAIN): Promise<Buffer> {
    await Promise.all([this.store.settled(), this.collect()]);
    const lines = this.store.catalog.samples + this.store.published.size;
    let [all, size] = [Buffer.allocUnsafe(Math.max(ROOM.start + lines * ROOM.line, this.lastSize * 1.25) | 0), 0];
    const take: Take = (chunk) => {
      const needed = size + Buffer.byteLength(chunk);
      if (needed > all.length) {
        const full = all;
        full.copy((all = Buffer.allocUnsafe(needed * 2)), 0, 0, size);
      }
      size += typeof chunk === 'string' ? all.write(chunk, size) : chunk.copy(all, size);
    };
    await sliced(this.steps(await this.own.text(), reader, dialect, take));
    return all.subarray(0, (this.lastSize = size));
  }

  private *steps(own: string, reader: Reader, dialect: Dialect, take: Take): Steps<void> {
    const published = this.store.catalog.snapshot(reader);
    const ours = yield* parseMetrics(own, { memory: this.memory });
    yield* writeMetrics([ours, yield* familiesAbout(this.store, reader), published], dialect, take);
  }
}
