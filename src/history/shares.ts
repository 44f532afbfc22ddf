/**
 * Who takes the most room. Versions are grouped by command, then folder by folder, then by size, and then by file.
 * The next to go is found by taking the heaviest group at each level, so a flood of any shape consumes itself.
 * Scratch files count as one command.
 */
import type { Entry } from './version.js';

const SCRATCH = 'scratch';

function keysOf({ writer, path, cost, scratch }: Entry): string[] {
  const names = path.split('/');
  // No folder has a slash in its name.
  names.splice(-1, 0, `/${Math.floor(Math.log2(cost) / 2)}`);
  return [scratch ? SCRATCH : writer, ...names];
}

class Group {
  weight = 0;
  latest = 0;
  groups?: Map<string, Group>;
  entries?: Entry[];
  /** The groups that were last found heaviest, so that a folder of many files is not searched for each of them. */
  tied?: { readonly weight: number; readonly groups: Group[] };

  heaviest(): Group | undefined {
    const next = this.tied?.groups.pop();
    if (next && next.weight === this.tied?.weight) return next;
    const all = [...(this.groups?.values() ?? [])];
    const weight = all.reduce((most, group) => Math.max(most, group.weight), 0);
    const equal = all.filter((group) => group.weight === weight).sort((a, b) => b.latest - a.latest);
    // Of equals, those in the middle go first: what came before a flood stays, and so does what came last.
    this.tied = { weight, groups: equal.slice(Math.floor(equal.length / 3), Math.ceil((equal.length * 2) / 3)) };
    return this.tied.groups.pop();
  }
}

export class Shares {
  private readonly all = new Group();

  add(entry: Entry): void {
    let group = this.all;
    for (const key of keysOf(entry)) {
      const inner = group.groups?.get(key) ?? new Group();
      (group.groups ??= new Map()).set(key, inner);
      inner.weight += entry.cost;
      inner.latest = Math.max(inner.latest, entry.time);
      if (group.tied && inner.weight > group.tied.weight) group.tied = undefined;
      group = inner;
    }
    group.entries = (group.entries ?? []).concat(entry);
  }

  /** The entry must be here, under the path that it was added with. */
  remove(entry: Entry): void {
    let group = this.all;
    for (const key of keysOf(entry)) {
      const inner = group.groups?.get(key);
      if (!inner) return;
      if ((inner.weight -= entry.cost) <= 0) group.groups?.delete(key);
      group = inner;
    }
    group.entries = group.entries?.filter((other) => other !== entry);
  }

  /** The oldest version of the heaviest group, or of scratch files if they take more than is `tolerated`. */
  next(tolerated: number): Entry | undefined {
    const scratch = this.all.groups?.get(SCRATCH);
    let group: Group | undefined = scratch && scratch.weight > tolerated ? scratch : this.all;
    while (group && !group.entries) group = group.heaviest();
    return group?.entries?.reduce((oldest, entry) => (entry.time < oldest.time ? entry : oldest));
  }
}
