/** `histograms/`: each line is an observation. The file reads as its buckets, its sum and its count. */
import { Buckets, DEFAULT_BUCKETS } from '../metrics/buckets.js';
import { formatValue, MetricError, quote } from '../metrics/model.js';
import { whyUnsound } from '../metrics/soundness.js';
import type { Steps } from '../metrics/steps.js';
import { Accumulator } from './accumulator.js';
import { metricNameOf, seriesAt } from './naming.js';
import type { Parsed } from './publication.js';
import { eachNumber, formatSum } from './text.js';

const LONGEST_TEXT = 64 << 10;

/** One observation's text is read for its series and again to be kept. */
let last: { readonly text: Buffer; readonly buckets: Buckets } | undefined;

function textOf(buckets: Buckets): Buffer {
  const { bounds, values, sum, count } = buckets;
  if (!Number.isFinite(sum)) throw new MetricError(1, 'the sum is too large for a histogram');
  let lines = '';
  bounds.forEach((bound, at) => (lines += `le=${formatValue(bound)} ${values[at] ?? 0}\n`));
  buckets.sum = formatSum(sum);
  return (last = { text: Buffer.from(`${lines}sum ${buckets.sum}\ncount ${count}\n`), buckets }).text;
}

/** Reads what `textOf` gives: from the state, or as `cp` brings it. */
function bucketsIn(text: Buffer): Buckets {
  if (last?.text === text) return last.buckets;
  const rows = text.toString('latin1', 0, LONGEST_TEXT).split('\n', 1000);
  const column = (at: number) => rows.slice(0, -3).map((row) => Number(row.slice('le='.length).split(' ')[at]));
  const bounds = column(0).slice(0, -1);
  const buckets = new Buckets(bounds, column(1), Number(rows.at(-3)?.slice('sum '.length)));
  const isValid =
    bounds.every((bound, at) => bound > (bounds[at - 1] ?? -Infinity) && bound < Infinity) &&
    buckets.values.every(Number.isInteger) &&
    !whyUnsound('histogram', { labels: '', line: 1, value: buckets.count, spread: buckets }) &&
    Number.isFinite(buckets.sum) &&
    textOf(buckets).equals(text);
  if (!isValid) throw new MetricError(1, 'write one observation to a line, or all that a histogram reads as');
  return buckets;
}

export class HistogramFile extends Accumulator<Buckets> {
  private buckets?: Buckets;
  private text = '';

  protected get size(): number {
    return this.text.length;
  }

  snapshot(): Buffer {
    return Buffer.from(this.text);
  }

  *read(lines: Buffer): Steps<Buckets> {
    const name = metricNameOf(this.location.slice('histograms/'.length));
    const buckets = new Buckets(this.store.buckets.find(name) ?? DEFAULT_BUCKETS);
    yield* eachNumber(lines, (value, text, line) => {
      if (!Number.isFinite(value))
        throw new MetricError(line, `a histogram takes only finite numbers, not ${quote(text)}`);
      buckets.observe(value);
    });
    return buckets;
  }

  plus(observed: Buckets): Buffer {
    return textOf(this.buckets ? observed.add(this.buckets) : observed);
  }

  protected override *digest(content: Buffer): Steps<Buffer> {
    if (last?.text === content) return content;
    return textOf(content.toString('latin1', 0, 3) === 'le=' ? bucketsIn(content) : yield* this.read(content));
  }

  protected seriesIn(content: Buffer, path: string): Parsed {
    const buckets = bucketsIn(content);
    return seriesAt(path, 'histogram', () => buckets.count, buckets);
  }

  protected keep(content: Buffer): boolean {
    const before = this.text;
    [this.text, this.buckets] = [content.toString(), content.length > 0 ? bucketsIn(content) : undefined];
    return this.text !== before;
  }
}
