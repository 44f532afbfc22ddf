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
  private stale = false;

  /** `catchUp` waits for additions that have been announced elsewhere and may not have arrived. */
  constructor(
    protected readonly attr = newAttr(constants.S_IFDIR | 0o555),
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
  }

  removed(): void {
    this.stale = true;
    for (const child of [...this.children.values(), ...(this.fallbacks?.values() ?? [])]) child.removed?.();
  }

  lookup(name: string, _caller?: Caller): Later<Entry | undefined> {
    const find = (fallbacks?: Map<string, MemoryNode>) => {
      this.checkCurrent();
      const node = this.children.get(name) ?? this.hidden.get(name) ?? fallbacks?.get(name);
      return node && { node, attr: node.getattr() };
    };
    return find() ?? after(this.catchUp?.(), () => find(this.fallbacks));
  }

  opendir(): Later<Listing> {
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

  /** The kernel may still have it under its name, which can be another's by now, and has to be sent to look again. */
  private checkCurrent(): void {
    if (this.stale) fail('ESTALE');
  }
}
