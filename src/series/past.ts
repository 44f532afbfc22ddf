/** The recent samples of every family. A version is taken in when the next replaces it, so one that stays costs nothing. */
import type { Reader, Version } from '../metrics/catalog.js';
import { spellName } from '../metrics/escaping.js';
import { samplesIn, type Family, type MetricType, type Series } from '../metrics/model.js';
import { linesOf } from '../metrics/series-text.js';
import { due, sliced, type Steps } from '../metrics/steps.js';
import { seesAll } from '../stats/monitor.js';

/** A version that lasted less than this is kept only as one of a few in its second. */
const [BRIEF_MS, BRIEF_PER_SECOND] = [100, 20];
const SWEEP_MS = 60_000;
/** About what each takes in memory, besides its text and its numbers. */
const BYTES = { timeline: 500, sample: 200, series: 60 };
const ANYONE: Reader = { uid: -1 };

/** What successive samples of a family mostly share. */
export interface Shape {
  readonly type: MetricType;
  readonly labels: readonly string[];
  readonly bounds: readonly (readonly number[] | undefined)[];
}

/** The values of one publisher's family at one time. */
export interface Sample {
  readonly at: number;
  /** A publication holds its value until the next. Of a program's, nothing is known after it was asked. */
  readonly until: number;
  /** The one user who may see it, if not all may. */
  owner?: number;
  shape: Shape;
  readonly values: readonly number[];
}

const isSameList = <T>(a?: readonly T[], b?: readonly T[]) =>
  a === b || (a?.length === b?.length && a?.every((each, at) => each === b?.[at]) === true);

const isSameShape = (a: Shape, b: Shape) =>
  a.type === b.type && isSameList(a.labels, b.labels) && a.bounds.every((each, at) => isSameList(each, b.bounds[at]));

/** Of those that share a shape, the newest is charged for it. */
function bytesOf({ shape, values }: Sample, next?: Sample): number {
  const own = BYTES.sample + values.length * 8;
  if (next?.shape === shape) return own;
  return shape.labels.reduce((sum, labels) => sum + BYTES.series + labels.length, own + values.length * 8);
}

function* sampleOf(families: readonly Family[], at: number, until: number, owner?: number): Steps<Sample> {
  const [labels, bounds, values] = [[] as string[], [] as Shape['bounds'][number][], [] as number[]];
  for (const family of families)
    for (const series of family.series) {
      labels.push(series.labels);
      bounds.push(series.spread?.bounds);
      values.push(series.value);
      if (series.spread) values.push(series.spread.sum ?? NaN, ...series.spread.values);
      if (due(samplesIn(series))) yield;
    }
  const shape = { type: families[0]?.type ?? 'untyped', labels: labels.slice(), bounds: bounds.slice() };
  // A list that has grown has room to spare.
  return { at, until, owner, shape, values: values.slice() };
}

function* seriesIn({ shape, values }: Sample): Iterable<Series> {
  let at = 0;
  for (const [index, labels] of shape.labels.entries()) {
    const [value = 0, bounds] = [values[at++], shape.bounds[index]];
    const sum = bounds && values[at++];
    const spread = bounds && {
      bounds,
      sum: Number.isNaN(sum) ? undefined : sum,
      values: values.slice(at, (at += bounds.length)),
    };
    yield { labels, value, spread, line: 1 };
  }
}

/** The samples of one publisher's family, oldest first. */
class Timeline {
  readonly samples: Sample[] = [];
  bytes = BYTES.timeline;

  add(sample: Sample): void {
    const last = this.samples.at(-1);
    if (last && isSameShape(last.shape, sample.shape)) sample.shape = last.shape;
    // A file that was made private takes its past with it.
    if (sample.owner !== undefined && last?.owner === undefined)
      for (const earlier of this.samples) earlier.owner ??= sample.owner;
    this.bytes += bytesOf(sample, last);
    this.samples.push(sample);
  }

  dropOldest(count: number): void {
    const dropped = this.samples.splice(0, count);
    for (const [at, sample] of dropped.entries()) this.bytes -= bytesOf(sample, dropped[at + 1] ?? this.samples[0]);
  }

  dropBefore(time: number): void {
    const kept = this.samples.findIndex(({ until }) => until >= time);
    if (kept !== 0) this.dropOldest(kept < 0 ? Infinity : kept);
  }
}

export class Past {
  bytes = 0;
  /** Settles once it has what an earlier server had. */
  restored?: Promise<void>;
  /** Is told of each sample that is taken in. */
  added?: (name: string, publisher: string, sample: Sample) => void;
  /** By the family's name, and then by the publisher's label, which outlasts a rename over its file. */
  private readonly timelines = new Map<string, Map<string, Timeline>>();
  private sweptAt = Date.now();
  private sweeping = false;

  constructor(
    readonly keptMs: number,
    readonly mostBytes: number,
  ) {}

  /** For a version that has just been replaced or withdrawn. */
  record({ publisher, families, at }: Version): void {
    if (this.keptMs === 0) return;
    const owner = publisher.showsTo?.(ANYONE) === false ? publisher.uid : undefined;
    void sliced(this.recording(publisher.label(), families, at, publisher.pushes === true, owner));
  }

  add(name: string, publisher: string, sample: Sample): void {
    const timelines = this.timelines.get(name) ?? new Map<string, Timeline>();
    const known = timelines.get(publisher);
    const timeline = known ?? new Timeline();
    if (!known) this.timelines.set(name, timelines.set(publisher, timeline));
    this.bytes -= known?.bytes ?? 0;
    timeline.add(sample);
    this.bytes += timeline.bytes;
    this.added?.(name, publisher, sample);
    // There is no timer, so that an idle mount stays idle.
    if (this.sweeping || (this.bytes <= this.mostBytes && Date.now() - this.sweptAt < SWEEP_MS)) return;
    this.sweeping = true;
    void sliced(this.sweep());
  }

  has(name: string, reader: Reader): boolean {
    return this.kept(name, reader, Date.now() - this.keptMs).next().done !== true;
  }

  /** A line for each sample, oldest first. `current` is what the catalog has of the family, whoever may see it. */
  *write(
    name: string,
    current: readonly Version[],
    reader: Reader,
    ms: number,
    take: (lines: string) => void,
  ): Steps<void> {
    const [now, hidden, samples] = [Date.now(), new Set<string>(), new Array<Sample>()];
    const from = now - Math.min(ms, this.keptMs);
    for (const { publisher, families, at } of current) {
      if (publisher.showsTo?.(reader) === false) hidden.add(publisher.label());
      else if (publisher.pushes || at >= from) samples.push(yield* sampleOf(families, at, now));
      if (due()) yield;
    }
    const earlier: Sample[] = [];
    for (const sample of this.kept(name, reader, from, hidden)) if (earlier.push(sample) && due()) yield;
    for (const sample of earlier.concat(samples).sort((a, b) => a.at - b.at)) {
      // What was published before the period is shown as it stood when that began.
      const time = new Date(Math.max(sample.at, from)).toISOString();
      for (const series of seriesIn(sample)) {
        take(linesOf(name, sample.shape.type, series.labels, series).replace(/[^\n]+/g, `${time} $&`));
        if (due(samplesIn(series))) yield;
      }
    }
  }

  private *kept(name: string, reader: Reader, from: number, hidden?: Set<string>): Generator<Sample> {
    for (const [publisher, { samples }] of this.timelines.get(name) ?? [])
      for (const sample of hidden?.has(publisher) ? [] : samples.slice())
        if (sample.until >= from && (seesAll(reader) || (sample.owner ?? reader.uid) === reader.uid)) yield sample;
  }

  private *recording(
    publisher: string,
    families: readonly Family[],
    at: number,
    held: boolean,
    owner?: number,
  ): Steps<void> {
    const now = Date.now();
    const byName = new Map<string, Family[]>();
    for (const family of families) {
      const name = spellName(family.name, 'underscores');
      if (family.series.length > 0 && !byName.get(name)?.push(family)) byName.set(name, [family]);
      if (due()) yield;
    }
    for (const [name, parts] of byName) {
      const recent = this.timelines.get(name)?.get(publisher)?.samples.at(-BRIEF_PER_SECOND);
      if (recent && at - recent.at < 1000 && now - at < BRIEF_MS) continue;
      const sample = yield* sampleOf(parts, at, held ? now : at, owner);
      this.add(name, publisher, sample);
    }
  }

  /** When memory is short, those who have more than their share give up their oldest samples. */
  private *sweep(): Steps<void> {
    const target = this.bytes > this.mostBytes ? this.mostBytes * 0.75 : Infinity;
    let share = Infinity;
    do {
      let count = 0;
      for (const [name, timelines] of this.timelines) {
        for (const [publisher, timeline] of timelines) {
          this.bytes -= timeline.bytes;
          timeline.dropBefore(Date.now() - this.keptMs);
          if (timeline.bytes >= share && this.bytes + timeline.bytes > target)
            timeline.dropOldest(Math.ceil(timeline.samples.length / 4));
          if (timeline.samples.length === 0) timelines.delete(publisher);
          else [this.bytes, count] = [this.bytes + timeline.bytes, count + 1];
          if (due(4)) yield;
        }
        if (timelines.size === 0) this.timelines.delete(name);
      }
      share = this.bytes / count;
    } while (this.bytes > target && this.timelines.size > 0);
    [this.sweptAt, this.sweeping] = [Date.now(), false];
  }
}
