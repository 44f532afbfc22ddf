/**
 * Who takes the most room. Versions are grouped by command, then folder by folder, then by size, and then by file.
 * The next to go is found by taking the heaviest group at each level, so a flood of any shape consumes itself.
 * Scratch files count as one command.
 */
import type { Entry } from './version.js';

const SCRATCH = 'scratch';

/** Down to the group that has the file. No folder has a slash in its name. */
function keysOf({ writer, path, cost, scratch }: Entry): string[] {
  return [scratch ? SCRATCH : writer, ...path.split('/').slice(0, -1), `/${Math.floor(Math.log2(cost) / 2)}`];
}

/** Most files have one version, which then stands for itself. */
type Member = Group | Entry | Entry[];

const versionsIn = (file: Entry | Entry[]) => (Array.isArray(file) ? file : [file]);

function weightOf(member?: Member): number {
  if (member instanceof Group) return member.weight;
  return Array.isArray(member) ? member.reduce((sum, { cost }) => sum + cost, 0) : (member?.cost ?? 0);
}

const latestOf = (member: Member) =>
  member instanceof Group ? member.latest : Math.max(...versionsIn(member).map(({ time }) => time));

class Group {
  weight = 0;
  latest = 0;
  readonly members = new Map<string, Member>();
  /** The members that were last found heaviest, so that a folder of many files is not searched for each of them. */
  private tied?: { readonly weight: number; readonly keys: string[] };

  set(key: string, member: Member): void {
    this.members.set(key, member);
    if (this.tied && weightOf(member) > this.tied.weight) this.tied = undefined;
  }

  heaviest(): Member | undefined {
    const next = this.members.get(this.tied?.keys.pop() ?? '');
    if (next && weightOf(next) === this.tied?.weight) return next;
    const all = [...this.members];
    const weight = all.reduce((most, [, member]) => Math.max(most, weightOf(member)), 0);
    const equal = all.flatMap(([key, member]) => (weightOf(member) === weight ? { key, at: latestOf(member) } : []));
    // Of equals, those in the middle go first: what came before a flood stays, and so does what came last.
    const middle = equal
      .sort((a, b) => b.at - a.at)
      .slice(Math.floor(equal.length / 3), Math.ceil((equal.length * 2) / 3));
    this.tied = { weight, keys: middle.map(({ key }) => key) };
    return this.members.get(this.tied.keys.pop() ?? '');
  }
}

export class Shares {
  private readonly all = new Group();

  add(entry: Entry): void {
    let group = this.all;
    for (const key of keysOf(entry)) {
      const inner = (group.members.get(key) as Group | undefined) ?? new Group();
      inner.weight += entry.cost;
      inner.latest = Math.max(inner.latest, entry.time);
      group.set(key, inner);
      group = inner;
    }
    const others = group.members.get(entry.path) as Entry | Entry[] | undefined;
    group.set(entry.path, others ? versionsIn(others).concat(entry) : entry);
  }

  /** The entry must be here, under the path that it was added with. */
  remove(entry: Entry): void {
    let group = this.all;
    for (const key of keysOf(entry)) {
      const inner = group.members.get(key) as Group | undefined;
      if (!inner) return;
      if ((inner.weight -= entry.cost) <= 0) group.members.delete(key);
      group = inner;
    }
    const left = versionsIn((group.members.get(entry.path) ?? []) as Entry | Entry[]).filter((each) => each !== entry);
    if (left.length > 0) group.members.set(entry.path, left);
    else group.members.delete(entry.path);
  }

  /** The oldest version of the heaviest group, or of scratch files if they take more than is `tolerated`. */
  next(tolerated: number): Entry | undefined {
    const scratch = this.all.members.get(SCRATCH);
    let member = weightOf(scratch) > tolerated ? scratch : this.all;
    while (member instanceof Group) member = member.heaviest();
    return member && versionsIn(member).reduce((oldest, entry) => (entry.time < oldest.time ? entry : oldest));
  }
}
