/**
 * All exported series. Nothing gets in that would clash with what is there, so every scrape is valid.
 *
 * Checking a large publication takes many slices, during which others come and go. So a publisher
 * first *claims* its names and series, one by one and unseen, and then commits the claim in one step.
 */
import { ESCAPINGS, METRIC_NAME, spellingsOf, spellName } from './escaping.js';
import { Holders } from './holders.js';
import { MetricError, OWN_PREFIX, samplesIn, SUFFIXES, type Family, type Series } from './model.js';
import { due, sliced, type Steps } from './steps.js';

export interface Publisher {
  /** For messages. */
  label(): string;
  /** True if its series do not count towards the limit. */
  readonly unlimited?: boolean;
  /** Its series were withdrawn in favour of someone who cannot be refused. */
  displaced?(): void;
}

export interface Claim {
  publisher: Publisher;
  families: readonly Family[];
  samples: number;
  state: 'waiting' | 'current' | 'void';
  /** The room under the limit that it holds while it waits. */
  reserved: number;
  /** A claim with the same names and series, whose place it takes without claiming them again. */
  readonly like?: Claim;
}

export interface Claiming {
  /** Another publisher, who is about to go. */
  readonly replacing?: Publisher;
  /** Is told of each series or family that cannot be had, which is then left out. Without it the claim fails. */
  readonly skip?: (fault: MetricError) => void;
  /** Takes all that others have in its way, or only the very series that publications have. */
  readonly displaces?: 'all' | 'series';
}

/** Joined and not added, which gives a flat string of half the memory. */
const keyOf = (name: string, labels: string) => (labels === '' ? name : [name, labels].join('{'));

function keysOf(name: string, { labels, spellings }: Series): string[] {
  if (!spellings && METRIC_NAME.test(name)) return [keyOf(name, labels)];
  return [...new Set(ESCAPINGS.map((how) => keyOf(spellName(name, how), spellings?.[how] ?? labels)))];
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
  private reserved = 0;
  private readonly current = new Map<Publisher, Claim>();
  private readonly series = new Holders<Claim>();
  /** A name can be shared only by those who use it in the same way, such as for the `_sum` of a summary. */
  private readonly uses = Object.entries(SUFFIXES).flatMap(([type, suffixes]) =>
    suffixes.map((suffix) => ({ type, suffix, holders: new Holders<Claim>() })),
  );

  constructor(private readonly limit: number) {}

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

  /** Throws a MetricError if `families` cannot take the place of what `publisher` has. Commit or cancel the result. */
  *claim(publisher: Publisher, families: readonly Family[], how: Claiming = {}): Steps<Claim> {
    const before = this.current.get(publisher) ?? (how.replacing && this.current.get(how.replacing));
    const like = before && (yield* isAlike(families, before.families)) ? before : undefined;
    const samples = publisher.unlimited ? 0 : yield* this.count(families, publisher, how.replacing);
    const reserved = Math.max(samples - this.samplesOf([publisher, how.replacing]), 0);
    const claim: Claim = { publisher, families, samples, state: 'waiting', reserved, like };
    this.reserved += reserved;
    try {
      if (!like) yield* this.take(claim, how);
    } catch (error) {
      this.cancel(claim);
      throw error;
    }
    return claim;
  }

  /** Whether it can still be committed. If not, cancel it and claim again. */
  holds(claim: Claim): boolean {
    return claim.state === 'waiting' && (claim.like?.state ?? 'current') === 'current';
  }

  commit(claim: Claim): void {
    const { publisher, families, samples, like } = claim;
    this.settle(claim, like || families.length === 0 ? 'void' : 'current');
    if (like) {
      this.samples += samples - like.samples;
      if (like.publisher !== publisher) {
        this.withdraw(publisher);
        this.current.delete(like.publisher);
        this.current.set(publisher, like);
      }
      [like.publisher, like.families, like.samples] = [publisher, families, samples];
      return;
    }
    this.withdraw(publisher);
    if (families.length > 0) this.current.set(publisher, claim);
    this.samples += samples;
  }

  cancel(claim: Claim): void {
    if (claim.state === 'waiting') this.end(claim);
  }

  withdraw(publisher: Publisher): void {
    const claim = this.current.get(publisher);
    if (!claim) return;
    this.current.delete(publisher);
    this.samples -= claim.samples;
    this.end(claim);
  }

  /** What is exported at this moment. Later changes leave it as it is. */
  snapshot(): (readonly Family[])[] {
    return Array.from(this.current.values(), ({ families }) => families);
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

  private settle(claim: Claim, state: Claim['state']): void {
    this.reserved -= claim.reserved;
    [claim.reserved, claim.state] = [0, state];
  }

  /** A void claim stands in nobody's way, so its keys can go at leisure. */
  private end(claim: Claim): void {
    this.settle(claim, 'void');
    if (!claim.like) void sliced(this.release(claim));
  }

  private *release(claim: Claim): Steps<void> {
    for (const family of claim.families) {
      for (const { holders, name } of this.namesOf(family)) holders.delete(name, claim);
      for (const series of family.series) {
        for (const key of keysOf(family.name, series)) this.series.delete(key, claim);
        if (due()) yield;
      }
    }
  }

  private namesOf(family: Family): { holders: Holders<Claim>; name: string }[] {
    const names = [];
    for (const spelled of spellingsOf(family.name))
      for (const { type, suffix, holders } of this.uses)
        if (type === family.type) names.push({ holders, name: spelled + suffix });
    return names;
  }

  private *take(claim: Claim, { replacing, skip, displaces }: Claiming): Steps<void> {
    const inTheWay = (other: Claim) =>
      other === claim ||
      (other.state !== 'void' && other.publisher !== claim.publisher && other.publisher !== replacing);
    const rivalFor = (holders: Holders<Claim>, key: string) => {
      let rival = holders.find(key, inTheWay);
      const yields = ({ publisher }: Claim) =>
        displaces === 'all' || (displaces === 'series' && holders === this.series && publisher.displaced !== undefined);
      for (; rival && rival !== claim && yields(rival); rival = holders.find(key, inTheWay)) this.displace(rival);
      return rival?.publisher;
    };
    const refuse = (line: number, message: string) => {
      if (!skip) throw new MetricError(line, message);
      skip(new MetricError(line, message));
    };
    const admitted: Family[] = [];
    for (const family of claim.families) {
      if (due()) yield;
      const problem = this.takeNames(family, claim, rivalFor);
      if (problem) refuse(family.series[0]?.line ?? 1, problem);
      let series: Series[] | undefined = problem ? [] : undefined;
      for (const [index, each] of problem ? [] : family.series.entries()) {
        const keys = keysOf(family.name, each);
        const rival = keys.reduce<Publisher | undefined>(
          (found, key) => found ?? rivalFor(this.series, key),
          undefined,
        );
        if (rival) {
          refuse(each.line, `${family.name}{${each.labels}} is already published by ${rival.label()}`);
          series ??= family.series.slice(0, index);
        } else {
          for (const key of keys) this.series.add(key, claim);
          series?.push(each);
        }
        if (due(rival ? 20 : 1)) yield;
      }
      // A family that lost all its series stays, because its names are held. No scrape shows it.
      if (!problem) admitted.push(series ? { ...family, series } : family);
    }
    if (skip) claim.families = admitted;
    // Whoever displaced it meanwhile could release only what it had taken by then.
    if (claim.state === 'void') yield* this.release(claim);
  }

  /** Gives what is wrong, if it takes none. */
  private takeNames(
    family: Family,
    claim: Claim,
    rivalFor: (holders: Holders<Claim>, key: string) => Publisher | undefined,
  ): string | undefined {
    const names = this.namesOf(family);
    for (const { holders, name } of names) {
      if (`${name}_`.startsWith(OWN_PREFIX)) return `names that start with ${OWN_PREFIX} belong to livefs`;
      for (const use of this.uses) {
        const rival = use.holders === holders ? undefined : rivalFor(use.holders, name);
        const theirs = rival && `${use.type} ${name.slice(0, name.length - use.suffix.length)} from ${rival.label()}`;
        if (theirs) return `the ${family.type} ${family.name} clashes with the ${theirs}`;
      }
    }
    for (const { holders, name } of names) holders.add(name, claim);
    return undefined;
  }

  private displace(claim: Claim): void {
    if (claim.state !== 'current') return this.cancel(claim);
    this.withdraw(claim.publisher);
    claim.publisher.displaced?.();
  }
}
