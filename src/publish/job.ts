/** `self/jobs/`: what `livefs run` reports. A run holds the file open to append, so it cannot seem to outlive its process. */
import { canonicalLabels, MetricError, OWN_PREFIX, quote, seriesOf, type Family } from '../metrics/model.js';
import { whole, type Steps } from '../metrics/steps.js';
import { eachLine } from '../metrics/text-parser.js';
import { JOBS_FOLDER } from '../stats/paths.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { spell } from '../vfs/names.js';
import { Accumulator } from './accumulator.js';
import type { Parsed } from './publication.js';
import { decode, readNumber } from './text.js';

const HELP = {
  last_exit_code: "The exit status of a job's latest run, or 128 and the signal that ended it.",
  last_duration_seconds: "How long a job's latest run took.",
  last_run_timestamp_seconds: "When a job's latest run ended, in seconds since 1970.",
  last_success_timestamp_seconds: "When a job's latest run with status 0 ended, in seconds since 1970; 0 if none has.",
  running: 'Runs of a job that are under way.',
};

type Facts = Partial<Record<keyof typeof HELP, number>>;

/** Each line is a name and a number. */
export class JobFile extends Accumulator<Facts> {
  readonly isOwn = true;
  private facts: Facts = {};
  private running = 0;

  protected get size(): number {
    return this.snapshot().length;
  }

  snapshot(): Buffer {
    return this.blank ? Buffer.alloc(0) : this.plus({});
  }

  *read(lines: Buffer): Steps<Facts> {
    const facts: Facts = {};
    yield* eachLine(decode(lines), (text, line) => {
      const [name = '', value = ''] = text.split(' ', 2);
      if (!Object.hasOwn(HELP, name))
        throw new MetricError(line, `${quote(name)} is not known of a job; use livefs run`);
      facts[name as keyof Facts] = readNumber(value, line);
    });
    return facts;
  }

  plus(facts: Facts): Buffer {
    const all = { last_success_timestamp_seconds: 0, ...this.facts, ...facts, running: this.running };
    return Buffer.from(
      Object.entries(all)
        .map((pair) => `${pair.join(' ')}\n`)
        .join(''),
    );
  }

  override appendersChanged(by: number): void {
    this.running += by;
    if (this.present) attempt(() => whole(this.replace(this.plus({}), SERVER)));
  }

  protected override *digest(content: Buffer): Steps<Buffer> {
    return this.plus(yield* this.read(content));
  }

  protected seriesIn(content: Buffer, path: string): Parsed {
    const labels = canonicalLabels([['name', spell(path.slice(JOBS_FOLDER.length - 'self'.length))]], 1);
    const familyOf = ([name, value]: [string, number]): Family => ({
      name: `${OWN_PREFIX}job_${name}`,
      type: 'gauge',
      help: HELP[name as keyof Facts],
      series: [seriesOf(labels, value)],
    });
    return { families: Object.entries(whole(this.read(content))).map(familyOf) };
  }

  protected keep(content: Buffer): boolean {
    this.facts = whole(this.read(content));
    return true;
  }
}
