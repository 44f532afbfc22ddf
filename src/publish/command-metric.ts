/** `metric:` in the config: the number that a command prints, as a series. */
import { quote } from '../metrics/model.js';
import type { GeneratedFile } from '../stats/generated-file.js';
import { SERVER } from '../vfs/attr.js';
import { callerFor } from '../vfs/callers.js';
import { messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { toName, toText } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import { ConfiguredPublisher } from './configured.js';
import { familyAt, metricNameOf } from './naming.js';
import type { Collector } from './scraper.js';
import type { PublicationStore } from './store.js';
import { decode, readNumber } from './text.js';

/** A scrape then goes on with the last number, and the late one serves the next. */
const ANSWER_MS = 2000;

/** `metric` is written as a file's name in `values/` is. */
const commandFamily = (metric: string, value: number) =>
  familyAt(toName(metric), metricNameOf(metric).endsWith('_total') ? 'counter' : 'gauge', value);

export class CommandMetric implements Collector {
  readonly names: ReadonlySet<string>;
  private readonly publisher: ConfiguredPublisher;
  private problem?: string;

  constructor(
    store: PublicationStore,
    readonly path: string,
    private readonly metric: string,
    private readonly file: GeneratedFile,
  ) {
    this.names = new Set([metricNameOf(metric)]);
    this.publisher = new ConfiguredPublisher(store, `the config's file ${quote(path)}`);
  }

  get failing(): boolean {
    return (this.problem ?? this.publisher.fault) !== undefined;
  }

  collect(): Later<void> {
    return within(ANSWER_MS, this.update(), () => undefined);
  }

  /** A stale number would hide the failure, so the series goes while it lasts. */
  private async update(): Promise<void> {
    try {
      const output = await this.file.snapshot(callerFor(SERVER));
      await this.publisher.export([commandFamily(this.metric, readNumber(decode(output)))]);
      this.problem = undefined;
    } catch (error) {
      const problem = `${this.metric} is not exported: ${messageOf(error)}`;
      if (problem !== this.problem) this.publisher.complain(toText(this.file.path()), problem);
      this.problem = problem;
      await this.publisher.export([]);
    }
  }
}
