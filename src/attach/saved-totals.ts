/** A name's owner and totals in the state, so that they do not fall when the server is started again. */
import { seriesOf, type LabelText, type MetricType, type Series } from '../metrics/model.js';
import type { Entry, Item, State } from '../stats/state/index.js';
import type { SummedFamily, Total, Totals } from './totals.js';

export const SAVED_PREFIX = 'attached/';
const LINES_IN_A_RECORD = 200;

interface Line extends LabelText {
  readonly name: string;
  readonly type: MetricType;
  readonly help?: string;
  readonly sum: string;
  readonly runs: Record<string, string>;
}

/** As text, since JSON has no infinity: the value, and for a histogram its sum, its bounds and its counts. A sum that is missing is NaN. */
const encode = ({ value, spread }: Series) =>
  (spread ? [value, spread.sum ?? NaN, ...spread.bounds, ...spread.values] : [value]).join(' ');

function decode(labels: LabelText, text: string): Series {
  const [value = 0, sum, ...rest] = text.split(' ').map(Number);
  const half = rest.length / 2;
  return seriesOf(
    labels,
    value,
    sum === undefined
      ? undefined
      : { sum: Number.isNaN(sum) ? undefined : sum, bounds: rest.slice(0, half), values: rest.slice(half) },
  );
}

export class SavedTotals {
  private readonly key: string;
  private lines: string[] = [];

  constructor(
    private readonly state: State,
    name: string,
    private readonly uid: number,
    private readonly totals: Totals,
  ) {
    this.key = SAVED_PREFIX + name;
  }

  /** Later lines replace the sum, and add to the runs. Gives every run that was found. */
  restore({ body }: Item): Set<string> {
    const runs = new Set<string>();
    for (const text of body.flatMap((piece) => piece.toString().split('\n'))) {
      if (text === '') continue;
      const line = JSON.parse(text) as Line;
      const summed = this.totals.familyOf(line.name, line.type);
      const last = summed.totals.get(line.labels)?.last ?? new Map<string, Series>();
      for (const [run, value] of Object.entries(line.runs)) {
        runs.add(run);
        last.set(run, decode(line, value));
      }
      summed.help ??= line.help;
      this.totals.put(summed, decode(line, line.sum), last);
    }
    return runs;
  }

  begin(): void {
    this.state.write(this.first());
  }

  /** A total and what its run had said when it came to that are one line, so neither is saved without the other. */
  changed(summed: SummedFamily, total: Total, run: string): void {
    if (this.lines.push(lineOf(summed, total, [run])) >= LINES_IN_A_RECORD) this.flush();
  }

  flush(): void {
    if (this.lines.length > 0) this.state.write({ extend: this.key }, Buffer.from(this.lines.splice(0).join('')));
  }

  drop(): void {
    this.state.write({ drop: [this.key] });
  }

  *everything(): Iterable<Entry> {
    yield [this.first()];
    for (const summed of this.totals.families.values())
      for (const total of summed.totals.values())
        yield [{ extend: this.key }, Buffer.from(lineOf(summed, total, total.last.keys()))];
  }

  private first() {
    return { set: this.key, data: { uid: this.uid } };
  }
}

function lineOf({ name, type, help }: SummedFamily, { sum, last }: Total, which: Iterable<string>): string {
  const runs = Object.fromEntries(Array.from(which, (run) => [run, encode(last.get(run) ?? sum)]));
  const line: Line = { name, type, help, labels: sum.labels, spellings: sum.spellings, sum: encode(sum), runs };
  return `${JSON.stringify(line)}\n`;
}
