/** Which claim has each name and each series, in every spelling that a scraper can ask for. */
import { ESCAPINGS, METRIC_NAME, spellingsOf, spellName } from './escaping.js';
import { ClaimIndex } from './claim-index.js';
import { keyOf, listOf, LoneSeries, MetricError, OWN_PREFIX, SUFFIXES, type Family, type Series } from './model.js';
import { due, type Steps } from './steps.js';

/** Someone who is shown series, or told of them. */
export interface Reader {
  readonly uid: number;
  readonly gid?: number;
}

export interface Publisher {
  /** For messages. */
  label(): string;
  /** Without it, its series are for everyone. */
  showsTo?(reader: Reader): boolean;
  readonly uid?: number;
  /** True if it brings each change by itself, and is never asked. */
  readonly pushes?: boolean;
  /** True if it may use livefs's own prefix. */
  readonly isOwn?: boolean;
  /** True if its series do not count towards the limit. */
  readonly unlimited?: boolean;
  /** False once it has been removed. What a writer who still has it open has claimed then gives way. */
  readonly present?: boolean;
  /** Its series were withdrawn in favour of someone who cannot be refused. */
  displaced?(): void;
}

export class SeriesClaim {
  state: 'waiting' | 'current' | 'void' = 'waiting';
  /** When it was committed, counted from the catalog's START. */
  since = 0;
  /** Most have one family, and a list of one would take nearly as much memory as the claim. */
  held!: Family | readonly Family[];

  constructor(
    public publisher: Publisher,
    families: readonly Family[],
    public samples: number,
    /** The room under the limit that it holds while it waits. */
    public reserved: number,
    /** A claim with the same names and series, whose place it takes without claiming them again. */
    readonly like?: SeriesClaim,
  ) {
    this.families = families;
  }

  get families(): readonly Family[] {
    return listOf(this.held);
  }

  set families(families: readonly Family[]) {
    this.held = families.length === 1 && families[0] ? families[0] : families;
  }
}

export interface Claiming {
  /** Who is told of a clash, if not the publisher's own user. */
  readonly author?: Reader;
  /** Another publisher, who is about to go. */
  readonly replacing?: Publisher;
  /** Is told of each series or family that cannot be had, which is then left out. Without it the claim fails. */
  readonly skip?: (fault: MetricError) => void;
  /** Takes all that others have in its way, or only the very series that publications have. */
  readonly displaces?: 'all' | 'series';
}

const PRIVATE: Publisher = { label: () => "another user's private file" };

function keysOf(name: string, series: Series): string[] {
  if (series instanceof LoneSeries) return [series.key];
  const { labels, spellings } = series;
  if (!spellings && METRIC_NAME.test(name)) return [keyOf(name, labels)];
  return [...new Set(ESCAPINGS.map((how) => keyOf(spellName(name, how), spellings?.[how] ?? labels)))];
}

export class TakenKeys {
  private readonly series = new ClaimIndex<SeriesClaim>();
  /** A name can be shared only by those who use it in the same way, such as for the `_sum` of a summary. */
  private readonly uses = Object.entries(SUFFIXES).flatMap(([type, suffixes]) =>
    suffixes.map((suffix) => ({ type, suffix, holders: new ClaimIndex<SeriesClaim>() })),
  );

  /** `displace` must make a claim void. */
  constructor(private readonly displace: (claim: SeriesClaim) => void) {}

  /** Those that have a family of this name, in any spelling. */
  *current(name: string): Generator<SeriesClaim> {
    for (const { suffix, holders } of this.uses)
      for (const claim of suffix === '' ? holders.all(name) : []) if (claim.state === 'current') yield claim;
  }

  *release(claim: SeriesClaim): Steps<void> {
    for (const family of claim.families) {
      for (const { holders, name } of this.namesOf(family)) holders.delete(name, claim);
      for (const series of family.series) {
        for (const key of keysOf(family.name, series)) this.series.delete(key, claim);
        if (due()) yield;
      }
    }
  }

  private namesOf(family: Family): { holders: ClaimIndex<SeriesClaim>; name: string }[] {
    const names = [];
    for (const spelled of spellingsOf(family.name))
      for (const { type, suffix, holders } of this.uses)
        if (type === family.type) names.push({ holders, name: spelled + suffix });
    return names;
  }

  *take(claim: SeriesClaim, { author, replacing, skip, displaces }: Claiming): Steps<void> {
    const told = author ?? { uid: claim.publisher.uid ?? 0 };
    const inTheWay = (other: SeriesClaim) =>
      other === claim ||
      (other.state !== 'void' && other.publisher !== claim.publisher && other.publisher !== replacing);
    const rivalFor = (holders: ClaimIndex<SeriesClaim>, key: string) => {
      let rival = holders.find(key, inTheWay);
      const yields = ({ publisher }: SeriesClaim) =>
        publisher.present === false ||
        displaces === 'all' ||
        (displaces === 'series' && holders === this.series && publisher.displaced !== undefined);
      for (; rival && rival !== claim && yields(rival); rival = holders.find(key, inTheWay)) this.displace(rival);
      return rival && (rival.publisher.showsTo?.(told) === false ? PRIVATE : rival.publisher);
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
    claim: SeriesClaim,
    rivalFor: (holders: ClaimIndex<SeriesClaim>, key: string) => Publisher | undefined,
  ): string | undefined {
    const names = this.namesOf(family);
    for (const { holders, name } of names) {
      if (`${name}_`.startsWith(OWN_PREFIX) && !claim.publisher.isOwn)
        return `names that start with ${OWN_PREFIX} belong to livefs`;
      for (const use of this.uses) {
        const rival = use.holders === holders ? undefined : rivalFor(use.holders, name);
        const theirs = rival && `${use.type} ${name.slice(0, name.length - use.suffix.length)} from ${rival.label()}`;
        if (theirs) return `the ${family.type} ${family.name} clashes with the ${theirs}`;
      }
    }
    for (const { holders, name } of names) holders.add(name, claim);
    return undefined;
  }
}
