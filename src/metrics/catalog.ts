/** All published series. Nothing gets in that would clash with what is there, so every scrape is valid. */
import { MetricError, namesOf, type Family, type MetricType } from './model.js';
import type { Block } from './text-writer.js';

const HELPS_MERGED = 4;

export interface Publisher {
  /** For messages. */
  label(): string;
}

/** The series of one name, from all its publishers. */
class Group {
  readonly parts = new Map<Publisher, Family>();
  readonly owners = new Map<string, Publisher>();
  private written?: Block;

  constructor(
    readonly name: string,
    readonly type: MetricType,
  ) {}

  add(publisher: Publisher, family: Family): void {
    this.parts.set(publisher, family);
    for (const { labels } of family.series) this.owners.set(labels, publisher);
    this.written = undefined;
  }

  remove(publisher: Publisher): void {
    for (const { labels } of this.parts.get(publisher)?.series ?? []) this.owners.delete(labels);
    this.parts.delete(publisher);
    this.written = undefined;
  }

  /** A publisher who is not among `leaving`. */
  someoneElse(leaving: readonly Publisher[]): Publisher | undefined {
    for (const publisher of this.parts.keys()) if (!leaving.includes(publisher)) return publisher;
    return undefined;
  }

  get block(): Block {
    if (this.written) return this.written;
    const helps = new Set<string>();
    const texts: string[] = [];
    for (const { help, series } of this.parts.values()) {
      if (help) helps.add(help);
      for (const { text } of series) texts.push(text);
    }
    const help = [...helps].sort().slice(0, HELPS_MERGED).join(' / ') || 'Published through livefs.';
    return (this.written = { name: this.name, type: this.type, help, body: texts.join('') });
  }
}

export const countSamples = (families: readonly Family[]): number =>
  families.reduce((sum, { series }) => series.reduce((n, { samples }) => n + samples, sum), 0);

export class Catalog {
  private readonly groups = new Map<string, Group>();
  private readonly bySampleName = new Map<string, Group>();
  private readonly published = new Map<Publisher, readonly Family[]>();

  hasName(name: string): boolean {
    return this.bySampleName.has(name);
  }

  /** Throws if `families` could not take the place of what those `leaving` have published. */
  check(families: readonly Family[], leaving: readonly Publisher[]): void {
    for (const family of families) {
      const line = family.series[0]?.line ?? 1;
      for (const name of namesOf(family)) {
        const group = this.bySampleName.get(name);
        const other =
          group?.name === family.name && group.type === family.type ? undefined : group?.someoneElse(leaving);
        if (group && other)
          throw new MetricError(
            line,
            `the ${family.type} ${family.name} clashes with the ${group.type} ${group.name} from ${other.label()}`,
          );
      }
      const owners = this.groups.get(family.name)?.owners;
      for (const series of owners ? family.series : []) {
        const owner = owners?.get(series.labels);
        if (owner && !leaving.includes(owner))
          throw new MetricError(
            series.line,
            `${family.name}{${series.labels}} is already published by ${owner.label()}`,
          );
      }
    }
  }

  /** Replaces what `publisher` has. The families must have passed `check`. */
  set(publisher: Publisher, families: readonly Family[]): void {
    for (const { name } of this.published.get(publisher) ?? []) {
      const group = this.groups.get(name);
      group?.remove(publisher);
      if (group?.parts.size !== 0) continue;
      this.groups.delete(name);
      for (const sampleName of namesOf(group)) this.bySampleName.delete(sampleName);
    }
    for (const family of families) {
      const group = this.groups.get(family.name) ?? new Group(family.name, family.type);
      this.groups.set(family.name, group);
      for (const name of namesOf(group)) this.bySampleName.set(name, group);
      group.add(publisher, family);
    }
    if (families.length > 0) this.published.set(publisher, families);
    else this.published.delete(publisher);
  }

  /** Those whose series stand in the way of `families`. */
  rivals(families: readonly Family[], except: Publisher): Set<Publisher> {
    const rivals = new Set<Publisher>();
    for (const family of families) {
      for (const name of namesOf(family)) {
        const group = this.bySampleName.get(name);
        const alike = group?.name === family.name && group.type === family.type;
        for (const rival of alike
          ? family.series.map(({ labels }) => group.owners.get(labels))
          : (group?.parts.keys() ?? []))
          if (rival) rivals.add(rival);
      }
    }
    rivals.delete(except);
    return rivals;
  }

  blocks(): Block[] {
    return [...this.groups.values()].map(({ block }) => block);
  }
}
