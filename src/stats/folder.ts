import { constants } from 'node:fs';
import { newAttr, now } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { typeOf } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import {
  CACHE_ALL,
  type Attr,
  type Caching,
  type Caller,
  type DirEntry,
  type Entry,
  type Later,
  type Listing,
  type Node,
} from '../vfs/types.js';
import { ChangeCounter } from './change-counter.js';
import { followEntry } from './follow.js';

/** A node that lives in memory, and so knows its attributes at once. */
export interface MemoryNode extends Node {
  getattr(): Attr;
  /** It was taken out of the tree, perhaps for another. */
  removed?(successor?: MemoryNode): void;
}

/** A listing that shows the folder as it was when reading began. */
export function listingOf(folder: Attr, list: () => Later<DirEntry[]>): Later<Listing> {
  let rest: DirEntry[] = [];
  const dots = ['.', '..'].map((name) => ({ name, ino: folder.ino, type: constants.S_IFDIR }));
  const rewind = () => after(list(), (entries) => void (rest = [...dots, ...entries]));
  return after(rewind(), () => ({ rewind, next: () => rest.splice(0, 1024) }));
}

export class MemoryFolder<Child extends MemoryNode = MemoryNode> implements MemoryNode {
  readonly caching: Caching = CACHE_ALL;
  readonly children = new Map<string, Child>();
  /** Reachable by name, and never listed. */
  readonly hidden = new Map<string, MemoryNode>();
  /** Built-in names. A child of the same name wins, for as long as it is there. */
  fallbacks?: Map<string, MemoryNode>;
  /** Of its names. */
  readonly changes = new ChangeCounter();
  private stale = false;

  /** `catchUp` waits for additions that have been announced elsewhere and may not have arrived. */
  constructor(
    readonly attr = newAttr(constants.S_IFDIR | 0o555),
    private readonly catchUp?: () => Later<void>,
  ) {}

  getattr(): Attr {
    this.checkCurrent();
    return this.attr;
  }

  set(name: string, child: Child | undefined): void {
    if (child) this.children.set(name, child);
    else this.children.delete(name);
    this.attr.mtime = this.attr.ctime = now();
    const fallback = this.fallbacks?.get(name);
    if (fallback instanceof MemoryFolder) fallback.stale = child !== undefined;
    this.changes.announce();
  }

  removed(): void {
    this.stale = true;
    for (const child of [...this.children.values(), ...(this.fallbacks?.values() ?? [])]) child.removed?.();
    this.changes.announce();
  }

  lookup(name: string, _caller?: Caller): Later<Entry | undefined> {
    const find = (fallbacks?: Map<string, MemoryNode>) => {
      this.checkCurrent();
      const node = this.children.get(name) ?? this.hidden.get(name) ?? fallbacks?.get(name);
      return node && { node, attr: node.getattr() };
    };
    const targetOf = (file: string) => ({
      folder: this,
      find: () => (this.checkCurrent(), this.children.get(file) ?? this.fallbacks?.get(file)),
    });
    return find() ?? after(this.catchUp?.(), () => find(this.fallbacks) ?? followEntry(name, targetOf));
  }

  opendir(_caller?: Caller): Later<Listing> {
    this.checkCurrent();
    const list = () =>
      [
        ...[...this.children].filter(([, child]) => this.isListed(child)),
        ...[...(this.fallbacks ?? [])].filter(([name]) => !this.children.has(name)),
      ].map(([name, child]) => ({ name, ino: child.getattr().ino, type: typeOf(child.getattr().mode) }));
    return listingOf(this.attr, () => after(this.catchUp?.(), list));
  }

  protected isListed(_child: Child): boolean {
    return true;
  }

  /** A program may just have taken this folder's own name. */
  protected missing(): Later<undefined> {
    return after(this.catchUp?.(), () => void this.checkCurrent());
  }

  /** The kernel may still have it under its name, which can be another's by now, and has to be sent to look again. */
  protected checkCurrent(): void {
    if (this.stale) fail('ESTALE');
  }
}
