/**
 * The counters and histograms of one name, summed over all the processes that ever had it. Each
 * process adds what it has risen by since it was last heard, so a total cannot fall.
 */
import { samplesIn, seriesOf, type Family, type MetricType, type Series, type Spread } from '../metrics/model.js';
import { whyUnsound } from '../metrics/soundness.js';
import { due, type Steps } from '../metrics/steps.js';
import { messageOf } from '../vfs/errors.js';
import type { Budget } from './program-files.js';

export interface Total {
  sum: Series;
  /** When a process last had this series. */
  seen: number;
  readonly bytes: number;
  /** What each run last said. */
  readonly last: Map<string, Series>;
}

export interface SummedFamily {
  readonly name: string;
  readonly type: MetricType;
  help?: string;
  /** The run that last had it. */
  run?: string;
  readonly totals: Map<string, Total>;
  /** The same as a family, until it changes. */
  family?: Family;
}

export const isSummed = (type: MetricType): boolean => type === 'counter' || type === 'histogram';

const isSame = (a: readonly number[], b: readonly number[]) =>
  a === b || (a.length === b.length && a.every((each, index) => each === b[index]));

/** The counts under other bounds. One that the histogram lacks gets the count of its next lower bound. */
function countsUnder(bounds: readonly number[], spread: Spread | undefined): readonly number[] {
  if (spread && isSame(bounds, spread.bounds)) return spread.values;
  let at = -1;
  return bounds.map((bound) => {
    while (spread && at + 1 < spread.bounds.length && (spread.bounds[at + 1] ?? 0) <= bound) at++;
    return spread?.values[at] ?? 0;
  });
}

/** A process can reset its own metrics, and all that it then shows is new. */
function hasRestarted(now: Series, last: Series): boolean {
  if (now.value < last.value) return true;
  if (!now.spread || !last.spread) return false;
  const before = last.spread.values;
  return (
    !isSame(now.spread.bounds, last.spread.bounds) ||
    now.spread.values.some((count, index) => count < (before[index] ?? 0))
  );
}

/** With one process the total is exactly its value, free of rounding. */
const plus = (total: number, now: number, last: number) => (total === last ? now : total + (now - last));

function added(total: Series, now: Series, last: Series | undefined): Series {
  const value = plus(total.value, now.value, last?.value ?? 0);
  if (!total.spread || !now.spread) return seriesOf(total, value);
  const bounds = isSame(total.spread.bounds, now.spread.bounds)
    ? total.spread.bounds
    : [...new Set([...total.spread.bounds, ...now.spread.bounds])].sort((a, b) => a - b);
  const [ours, before] = [countsUnder(bounds, now.spread), countsUnder(bounds, last?.spread)];
  const values = countsUnder(bounds, total.spread).map((count, index) =>
    plus(count, ours[index] ?? 0, before[index] ?? 0),
  );
  const [sum, more] = [total.spread.sum, now.spread.sum];
  return seriesOf(total, value, {
    bounds,
    values,
    sum: sum === undefined || more === undefined ? undefined : plus(sum, more, last?.spread?.sum ?? 0),
  });
}

function whyNotSummable(type: MetricType, series: Series): string | undefined {
  return (
    whyUnsound(type, series) ??
    (Number.isFinite(series.value + (series.spread?.sum ?? 0)) ? undefined : 'it is not finite')
  );
}

/** Names and labels can be long, and a total outlives the answer that brought them. */
const bytesOf = ({ name, help }: SummedFamily, { labels }: Series) => name.length + (help?.length ?? 0) + labels.length;

export class Totals {
  readonly families = new Map<string, SummedFamily>();
  samples = 0;

  constructor(private readonly budget: Budget) {}

  /** Gives the family, which is made if it is not there. */
  familyOf(name: string, type: MetricType): SummedFamily {
    const key = `${type} ${name}`;
    const summed = this.families.get(key) ?? { name, type, totals: new Map() };
    this.families.set(key, summed);
    return summed;
  }

  /** For a total from the state, which no limit binds. */
  put(summed: SummedFamily, sum: Series, last: Total['last']): void {
    const old = summed.totals.get(sum.labels);
    const total = { sum, last, seen: Date.now(), bytes: bytesOf(summed, sum) };
    this.budget.addBytes(total.bytes - (old?.bytes ?? 0));
    this.samples += samplesIn(total.sum) - (old ? samplesIn(old.sum) : 0);
    summed.totals.set(total.sum.labels, total);
    summed.family = undefined;
  }

  /** Takes in one family of a run, while there is `room` for samples. `changed` hears of each total that must be saved. */
  *add(
    run: string,
    { name, type, help, series }: Family,
    room: number,
    report: (problem: string) => void,
    changed?: (summed: SummedFamily, total: Total) => void,
  ): Steps<void> {
    const summed = this.familyOf(name, type);
    const seen = Date.now();
    [summed.run, summed.help] = [run, summed.help ?? help];
    for (const now of series) {
      if (due(samplesIn(now))) yield;
      let total = summed.totals.get(now.labels);
      const last = total?.last.get(run);
      if (total) total.seen = seen;
      if (last?.value === now.value && last.spread?.sum === now.spread?.sum) continue;
      const why = whyNotSummable(type, now);
      const sum = total && !why ? added(total.sum, now, last && hasRestarted(now, last) ? undefined : last) : now;
      const growth = samplesIn(sum) - (total ? samplesIn(total.sum) : 0);
      const bytes = total ? 0 : bytesOf(summed, now);
      const problem = why ?? this.whyNoRoom(growth, room, bytes);
      if (problem) {
        report(`line ${now.line} of its registry is left out: ${problem}`);
        continue;
      }
      if (total) total.sum = sum;
      else summed.totals.set(now.labels, (total = { sum, seen, bytes, last: new Map() }));
      total.last.set(run, now);
      this.samples += growth;
      summed.family = undefined;
      changed?.(summed, total);
    }
    if (summed.totals.size === 0) this.families.delete(`${type} ${name}`);
  }

  /** Drops the series that nobody has had since `before`, and what is remembered of runs that will not be back. */
  *prune(before: number, isKept: (run: string) => boolean): Steps<void> {
    for (const [key, summed] of this.families) {
      for (const [labels, total] of summed.totals) {
        if (due(1 + total.last.size)) yield;
        for (const run of total.last.keys()) if (!isKept(run)) total.last.delete(run);
        if (total.seen >= before) continue;
        summed.totals.delete(labels);
        this.samples -= samplesIn(total.sum);
        this.budget.addBytes(-total.bytes);
        summed.family = undefined;
      }
      if (summed.totals.size === 0) this.families.delete(key);
    }
  }

  /** If there is room, the bytes are counted. */
  private whyNoRoom(samples: number, room: number, bytes: number): string | undefined {
    if (samples > 0 && this.samples + samples > room) return 'there are too many series; raise --max-series';
    try {
      this.budget.countBytes('', bytes);
      return undefined;
    } catch (error) {
      return messageOf(error);
    }
  }
}

export function* asFamily(summed: SummedFamily): Steps<Family> {
  if (summed.family) return summed.family;
  const series: Series[] = [];
  for (const { sum } of summed.totals.values()) if (series.push(sum) && due()) yield;
  return (summed.family = { name: summed.name, type: summed.type, help: summed.help, series });
}
