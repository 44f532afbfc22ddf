import { guarded } from '../stats/generated-file.js';
import type { Activity } from '../vfs/activity.js';
import { SERVER } from '../vfs/attr.js';
import { Refusal } from '../vfs/errors.js';
import { OWN_PREFIX, singleSeries, type Family, type MetricError } from '../metrics/model.js';
import type { OwnMetrics } from '../metrics/own.js';
import { parseMetrics } from '../metrics/text-parser.js';
import { blockOf, writeMetrics, type Format } from '../metrics/text-writer.js';
import type { Board } from './board.js';

/** Short enough that a scrape still succeeds, without the application's metrics, while its event loop is blocked. */
const APPLICATION_TIMEOUT_MS = 2000;

/** Joins livefs's own metrics, the application's and the publications into one valid text. */
export class Scraper {
  private asking?: Promise<Family>;

  constructor(
    private readonly own: OwnMetrics,
    private readonly board: Board,
    private readonly activity: Activity,
    private readonly application?: () => Promise<string>,
  ) {}

  async scrape(format: Format): Promise<string> {
    const health =
      this.application &&
      (await (this.asking ??= this.askApplication(this.application).finally(() => (this.asking = undefined))));
    const own = [...parseMetrics(await this.own.text()), ...(health ? [health] : [])];
    const { catalog } = this.board;
    const isTaken = (name: string) => catalog.hasName(name) || own.some((family) => family.name === name);
    return writeMetrics([...own.map(blockOf), ...catalog.blocks()], format, isTaken);
  }

  private async askApplication(ask: () => Promise<string>): Promise<Family> {
    let families: Family[] | undefined;
    try {
      families = await guarded(
        this.board.shown('metrics'),
        APPLICATION_TIMEOUT_MS,
        'EIO',
        "the application's registry",
        async () => this.parseApplication(await ask()),
      );
    } catch (error) {
      this.activity.failed(error, SERVER);
    }
    this.board.setApplicationMetrics(families?.filter(({ name }) => !name.startsWith(OWN_PREFIX)) ?? []);
    return singleSeries(
      `${OWN_PREFIX}application_up`,
      'gauge',
      "Whether the application's registry answered this scrape.",
      [],
      families ? 1 : 0,
    );
  }

  /** A label that came from one of the application's users must not take all its metrics away. */
  private parseApplication(text: string): Family[] {
    let first: MetricError | undefined;
    const families = parseMetrics(text, (fault) => (first ??= fault));
    if (first) {
      const reason = `line ${first.line} of the application's registry is left out: ${first.message}`;
      this.activity.failed(new Refusal('EINVAL', this.board.shown('metrics'), reason), SERVER);
    }
    return families;
  }
}
