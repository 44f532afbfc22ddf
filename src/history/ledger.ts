/** What this mount knows to be in the store. Only the bounds rely on it: readers are answered from the disk. */
import { splitPath } from '../vfs/names.js';
import { Shares } from './shares.js';
import { BLOCK, type Entry } from './version.js';

export class Ledger {
  /** The oldest of each file comes first. */
  readonly files = new Map<string, Entry[]>();
  bytes = 0;
  count = 0;
  private readonly shares = new Shares();
  /** The folders that the store needs, with how many things need each. */
  private readonly folders = new Map<string, number>();
  private readonly spared = new Set<Entry>();

  of(path: string): readonly Entry[] {
    return this.files.get(path) ?? [];
  }

  add(entry: Entry): void {
    const entries = this.files.get(entry.path) ?? [];
    entries.splice(entries.findLastIndex(({ time }) => time < entry.time) + 1, 0, entry);
    this.files.set(entry.path, entries);
    this.tally(entry, 1);
    if (!this.spared.has(entry)) this.shares.add(entry);
  }

  remove({ path, time }: Entry): void {
    const entries = this.files.get(path) ?? [];
    const index = entries.findIndex((entry) => entry.time === time);
    const [entry] = index < 0 ? [] : entries.splice(index, 1);
    if (!entry) return;
    if (entries.length === 0) this.files.delete(path);
    this.tally(entry, -1);
    if (!this.spared.has(entry)) this.shares.remove(entry);
  }

  /** Takes the disk's word for which versions a file has. */
  set(path: string, found: readonly Entry[]): void {
    const missingFrom = (entries: readonly Entry[]) => {
      const times = new Set(entries.map(({ time }) => time));
      return ({ time }: Entry) => !times.has(time);
    };
    for (const entry of this.of(path).filter(missingFrom(found))) this.remove(entry);
    for (const entry of found.filter(missingFrom(this.of(path)))) this.add(entry);
  }

  /** The versions of a file, or of all files in a folder. */
  within(path: string): Entry[] {
    const found = [...this.of(path)];
    if ((this.folders.get(path) ?? 0) === found.length) return found;
    const prefix = `${path}/`;
    for (const [file, entries] of this.files) if (file.startsWith(prefix)) found.push(...entries);
    return found;
  }

  move(entries: readonly Entry[], from: string, to: string): void {
    for (const entry of entries) {
      this.remove(entry);
      entry.path = to + entry.path.slice(from.length);
      this.add(entry);
    }
  }

  /** These, and no others, are passed over by `nextToGo`. */
  spare(entries: readonly Entry[]): void {
    const isHere = (entry: Entry) => this.of(entry.path).includes(entry);
    for (const entry of this.spared)
      if (!entries.includes(entry) && this.spared.delete(entry) && isHere(entry)) this.shares.add(entry);
    for (const entry of entries) {
      if (!this.spared.has(entry) && isHere(entry)) this.shares.remove(entry);
      this.spared.add(entry);
    }
  }

  nextToGo(): Entry | undefined {
    const next = this.shares.next();
    if (next || this.spared.size === 0) return next;
    this.spare([]);
    return this.shares.next();
  }

  private tally({ path, cost }: Entry, step: 1 | -1): void {
    this.bytes += step * cost;
    this.count += step;
    for (let at = path; at !== ''; [at] = splitPath(at)) {
      const before = this.folders.get(at) ?? 0;
      if (before + step === 0) this.folders.delete(at);
      else this.folders.set(at, before + step);
      if (before !== 0 && before + step !== 0) return;
      this.bytes += step * BLOCK;
    }
  }
}
