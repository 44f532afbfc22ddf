/**
 * All exported series. Nothing gets in that would clash with what is there, so every scrape is valid.
 *
 * Checking a large publication takes many slices, during which others come and go. So a publisher
 * first *claims* its names and series, one by one and unseen, and then commits the claim in one step.
 */
import { Quota } from '../vfs/quotas.js';
import { MetricError, samplesIn, type Family } from './model.js';
import { Backlog, due, sliced, type Steps } from './steps.js';
import { spellName } from './escaping.js';
import { SeriesClaim, TakenKeys, type Claiming, type Publisher, type Reader } from './taken-keys.js';

export type { SeriesClaim, Publisher, Reader };

/** What a publisher has had since a time. */
export interface Version {
  readonly publisher: Publisher;
  readonly families: readonly Family[];
  readonly at: number;
}

/** A time that is counted from here is a small integer, which takes no memory of its own. */
export const START = Date.now();
const versionOf = ({ publisher, families, since }: SeriesClaim): Version => ({
  publisher,
  families,
  at: START + since,
});

/** Made when first needed, for a list that is too long to search. */
const indexes = new WeakMap<readonly Family[], Map<string, Family[]>>();

function* named(families: readonly Family[], name: string): Steps<readonly Family[]> {
  let index = indexes.get(families);
  if (index) return index.get(name) ?? [];
  index = new Map();
  for (const family of families) {
    const spelled = spellName(family.name, 'underscores');
    if (family.series.length > 0 && !index.get(spelled)?.push(family)) index.set(spelled, [family]);
    if (due()) yield;
  }
  if (families.length > 1) indexes.set(families, index);
  return index.get(name) ?? [];
}

function* isAlike(ours: readonly Family[], theirs: readonly Family[]): Steps<boolean> {
  if (ours.length !== theirs.length) return false;
  for (const [index, { name, type, series }] of ours.entries()) {
    const other = theirs[index];
    if (other?.name !== name || other.type !== type || other.series.length !== series.length) return false;
    for (let at = 0; at < series.length; at++) {
      const [a, b] = [series[at], other.series[at]];
      if (a?.labels !== b?.labels || a?.spellings?.values !== b?.spellings?.values) return false;
      if (due()) yield;
    }
  }
  return true;
}

export class Catalog {
  /** How many samples count towards the limit. */
  samples = 0;
  /** Hears of each version that has ended, and then, with the catalog up to date, of each that came or went. */
  observer?: { ended(version: Version): void; changed(version: Version): void };
  /** The claims of what was saved. They come before any new claim, and any reading. */
  readonly restoring = new Backlog();
  private reserved = 0;
  private readonly current = new Map<Publisher, SeriesClaim>();
  private readonly taken = new TakenKeys((claim) => this.displace(claim));

  private readonly quota: Quota;

  constructor(private readonly limit: number) {
    const inUse = () => this.samples + this.reserved;
    this.quota = new Quota({ unit: 'series', code: 'ENOSPC', cure: 'raise --max-series', total: () => limit, inUse });
    this.quota.countWith((add) => this.current.forEach(({ samples }, { uid = 0 }) => add(uid, samples)));
  }

  /** How many samples could take the place of these publishers'. */
  room(...leaving: (Publisher | undefined)[]): number {
    return Math.max(this.limit - this.samples - this.reserved, 0) + this.samplesOf(leaving);
  }

  full(line: number): MetricError {
    return new MetricError(line, `publications can have ${this.limit} series in all; raise --max-series`, 'ENOSPC');
  }

  exports(publisher: Publisher): boolean {
    return this.current.has(publisher);
  }

  familiesOf(publisher: Publisher): readonly Family[] {
    return this.current.get(publisher)?.families ?? [];
  }

  /** One of those who have a family of this name. */
  publisherOf(name: string, test: (publisher: Publisher) => boolean = () => true): Publisher | undefined {
    for (const { publisher } of this.taken.current(name)) if (test(publisher)) return publisher;
    return undefined;
  }

  /** Each publisher's part of one family. */
  *versionsOf(name: string): Steps<Version[]> {
    if (this.restoring.isAhead) yield* this.restoring.finish();
    const versions: Version[] = [];
    for (const claim of [...this.taken.current(name)]) {
      const { publisher, families, at } = versionOf(claim);
      const wanted = yield* named(families, name);
      if (wanted.length > 0) versions.push({ publisher, families: wanted, at });
    }
    return versions;
  }

  /** Throws a MetricError if `families` cannot take the place of what `publisher` has. Commit or cancel the result. */
  *claim(publisher: Publisher, families: readonly Family[], how: Claiming = {}): Steps<SeriesClaim> {
    if (this.restoring.isAhead) yield* this.restoring.finish();
    const before = this.current.get(publisher) ?? (how.replacing && this.current.get(how.replacing));
    const like = before && (yield* isAlike(families, before.families)) ? before : undefined;
    const samples = publisher.unlimited ? 0 : yield* this.count(families, publisher, how.replacing);
    const reserved = Math.max(samples - this.samplesOf([publisher, how.replacing]), 0);
    const { uid = 0 } = publisher;
    if (!this.quota.allows(uid, reserved)) throw new MetricError(1, this.quota.whyNot(uid), 'ENOSPC');
    const claim = new SeriesClaim(publisher, families, samples, reserved, like);
    this.reserved += reserved;
    try {
      if (!like) yield* this.taken.take(claim, how);
    } catch (error) {
      this.cancel(claim);
      throw error;
    }
    return claim;
  }

  /** Whether it can still be committed. If not, cancel it and claim again. */
  holds(claim: SeriesClaim): boolean {
    return claim.state === 'waiting' && (claim.like?.state ?? 'current') === 'current';
  }

  commit(claim: SeriesClaim, at = Date.now()): void {
    const { publisher, families, samples, like } = claim;
    const ended = like?.publisher === publisher ? undefined : this.remove(publisher);
    this.settle(claim, like || families.length === 0 ? 'void' : 'current');
    this.samples += samples - (like?.samples ?? 0);
    if (like) {
      this.observer?.ended(versionOf(like));
      if (like.publisher !== publisher) this.current.delete(like.publisher);
      [like.publisher, like.families, like.samples] = [publisher, families, samples];
    }
    if (families.length > 0) this.current.set(publisher, like ?? claim);
    (like ?? claim).since = Math.round(at - START);
    if (ended) this.observer?.changed(ended);
    this.observer?.changed({ publisher, families, at });
  }

  cancel(claim: SeriesClaim): void {
    if (claim.state === 'waiting') this.end(claim);
  }

  withdraw(publisher: Publisher): void {
    const ended = this.remove(publisher);
    if (ended) this.observer?.changed(ended);
  }

  /** What is exported to `reader` at this moment. Later changes leave it as it is. */
  snapshot(reader: Reader): (Family | readonly Family[])[] {
    // A list that grew would leave twice its size in garbage.
    const all = new Array<Family | readonly Family[]>(this.current.size);
    let count = 0;
    for (const { held, publisher } of this.current.values())
      if (publisher.showsTo?.(reader) !== false) all[count++] = held;
    all.length = count;
    return all;
  }

  private remove(publisher: Publisher): Version | undefined {
    const claim = this.current.get(publisher);
    if (!claim) return undefined;
    this.current.delete(publisher);
    this.samples -= claim.samples;
    this.end(claim);
    this.observer?.ended(versionOf(claim));
    return versionOf(claim);
  }

  private samplesOf(publishers: (Publisher | undefined)[]): number {
    return publishers.reduce((sum, each) => sum + ((each && this.current.get(each)?.samples) ?? 0), 0);
  }

  private *count(families: readonly Family[], ...leaving: (Publisher | undefined)[]): Steps<number> {
    let [samples, room] = [0, this.room(...leaving)];
    for (const family of families)
      for (const series of family.series) {
        if ((samples += samplesIn(series)) > room) throw this.full(series.line);
        if (!due()) continue;
        yield;
        room = this.room(...leaving);
      }
    return samples;
  }

  private settle(claim: SeriesClaim, state: SeriesClaim['state']): void {
    this.reserved -= claim.reserved;
    [claim.reserved, claim.state] = [0, state];
  }

  /** A void claim stands in nobody's way, so its keys can go at leisure. */
  private end(claim: SeriesClaim): void {
    this.settle(claim, 'void');
    if (!claim.like) void sliced(this.taken.release(claim));
  }

  private displace(claim: SeriesClaim): void {
    if (claim.state !== 'current') return this.cancel(claim);
    this.withdraw(claim.publisher);
    claim.publisher.displaced?.();
  }
}
