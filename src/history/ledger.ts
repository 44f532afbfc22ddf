/** What this mount knows to be in the store. Readers are answered from the disk, but for what is in the trash. */
import { splitPath } from '../vfs/names.js';
import { Shares } from './shares.js';
import { BLOCK, hasContent, type Entry } from './version.js';

const isInTree = ({ kind }: Entry) => kind === undefined;

/**
 * A tree of folders has come to lead to `path`, or has ceased to. `inner` counts the folders in each, and `hasOwn` tells
 * one that is needed for its own sake. Gives by how many folders the tree has grown.
 */
function branch(inner: Map<string, number>, path: string, step: 1 | -1, hasOwn: (path: string) => boolean): number {
  if (inner.has(path)) return 0;
  let grown = step;
  for (let [at] = splitPath(path); at !== ''; [at] = splitPath(at), grown += step) {
    const before = inner.get(at) ?? 0;
    if (before + step === 0) inner.delete(at);
    else inner.set(at, before + step);
    if ((before !== 0 && before + step !== 0) || hasOwn(at)) break;
  }
  return grown;
}

export class Ledger {
  /** The oldest of each file comes first. */
  readonly files = new Map<string, Entry[]>();
  bytes = 0;
  count = 0;
  private readonly shares = new Shares();
  /** The folders of the store's tree that have others in them, and how many. */
  private readonly folders = new Map<string, number>();
  /** The same for the folders that lead to something in the trash. */
  private readonly aboveTrash = new Map<string, number>();
  private readonly spared = new Set<Entry>();

  of(path: string): readonly Entry[] {
    return this.files.get(path) ?? [];
  }

  hasInTree(path: string): boolean {
    return this.of(path).some(isInTree);
  }

  add(entry: Entry): void {
    const entries = this.files.get(entry.path) ?? [];
    // An array that grows in place sets aside room for sixteen more.
    this.files.set(entry.path, entries.toSpliced(entries.findLastIndex(({ time }) => time < entry.time) + 1, 0, entry));
    this.tally(entry, 1);
    if (hasContent(entry) && !this.spared.has(entry)) this.shares.add(entry);
  }

  /** Two entries can have one time, so this goes by identity. Only a version listed afresh from the disk goes by its time. */
  remove(given: Entry): void {
    const { path, time } = given;
    const entries = this.files.get(path) ?? [];
    const isListed = (entry: Entry) => entry.time === time && isInTree(entry) && isInTree(given);
    const index = entries.includes(given) ? entries.indexOf(given) : entries.findIndex(isListed);
    const [entry] = index < 0 ? [] : entries.splice(index, 1);
    if (!entry) return;
    if (entries.length === 0) this.files.delete(path);
    this.tally(entry, -1);
    if (hasContent(entry) && !this.spared.has(entry)) this.shares.remove(entry);
  }

  /** Takes the disk's word for which versions a file has in the tree. */
  set(path: string, found: readonly Entry[]): void {
    const missingFrom = (entries: readonly Entry[]) => {
      const times = new Set(entries.map(({ time }) => time));
      return ({ time }: Entry) => !times.has(time);
    };
    const known = this.of(path).filter(isInTree);
    for (const entry of known.filter(missingFrom(found))) this.remove(entry);
    for (const entry of found.filter(missingFrom(known))) this.add(entry);
  }

  /** The versions of a file, or of all files in a folder. */
  within(path: string): Entry[] {
    const found = [...this.of(path)];
    const hasMore = this.folders.has(path) || this.aboveTrash.has(path);
    if (!hasMore && path !== '') return found;
    const prefix = path && `${path}/`;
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

  /** `tolerated` is how much scratch files may take before they are the first to go. */
  nextToGo(tolerated = 0): Entry | undefined {
    const next = this.shares.next(tolerated);
    if (next || this.spared.size === 0) return next;
    this.spare([]);
    return this.shares.next(tolerated);
  }

  private tally(entry: Entry, step: 1 | -1): void {
    this.bytes += step * entry.cost;
    if (hasContent(entry)) this.count += step;
    const isAlike = (other: Entry) => isInTree(other) === isInTree(entry);
    if (this.of(entry.path).filter(isAlike).length > Math.max(step, 0)) return;
    const inner = isInTree(entry) ? this.folders : this.aboveTrash;
    const grown = branch(inner, entry.path, step, (path) => this.of(path).some(isAlike));
    if (isInTree(entry)) this.bytes += BLOCK * grown;
  }
}
