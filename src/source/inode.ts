import type { Stat } from '../sys/disk.js';
import { recorded } from '../vfs/checkpoint.js';
import { typeOf } from '../vfs/flags.js';
import { joinPath } from '../vfs/names.js';
import { Weak } from '../vfs/record-format.js';
import type { Node } from '../vfs/types.js';
import type { Source } from './source.js';

export interface Link {
  readonly parent: Inode;
  readonly name: string;
}

/** Whoever has the file open. */
export interface Holder {
  /** The node of the last commit in line. Lookups give it, so that they never have to wait. */
  readonly incoming?: Node;
  /** A descriptor of the current version, by which the file is reached when it has no name. */
  descriptor(): number | undefined;
}

/**
 * The identity of something in the source, and the names it was last seen under. It holds no
 * descriptor. A rewrite that swaps in a new file keeps the Inode, and changes its number.
 */
export class Inode {
  @recorded accessor dev!: number;
  @recorded accessor ino!: bigint;
  @recorded accessor birth!: bigint;
  /** As last seen. */
  @recorded accessor mode!: number;
  @recorded accessor nlink!: number;
  /** The most recently seen comes first. */
  @recorded accessor links: readonly Link[] = [];
  /** Its last name, once that was removed through the mount. */
  @recorded accessor formerLink: Link | undefined;
  /** Kept where it may be asked about after it has gone: when it is removed, and when a view of it is looked up. */
  @recorded accessor lastStat: Stat | undefined;
  /** The node that lookups give. A regular file gets a new one with each rewrite. */
  @recorded accessor node!: Node;
  holder?: Holder;
  /** Rises whenever bytes may have changed in place, other than by appending. */
  generation = 0;

  constructor(
    readonly source: Source,
    stat: Stat,
  ) {
    this.become(stat);
  }

  toRecord() {
    const { dev, ino, birth, mode, nlink, links, formerLink, lastStat } = this;
    const isTop = this === this.source.root;
    const rare = links.length === 1 ? undefined : { isTop, links: links.slice(1), formerLink, lastStat };
    const current = new Weak(this.node);
    return ['source inode', dev, ino, birth, mode, nlink, current, links[0]?.parent, links[0]?.name, rare] as const;
  }

  become(stat: Stat): void {
    ({ dev: this.dev, ino: this.ino, birth: this.birth, mode: this.mode, nlink: this.nlink } = stat);
  }

  is(stat: Stat): boolean {
    return (
      stat.ino === this.ino &&
      stat.dev === this.dev &&
      stat.birth === this.birth &&
      typeOf(stat.mode) === typeOf(this.mode)
    );
  }

  lastLink(): Link | undefined {
    return this.links[0] ?? this.formerLink;
  }

  /** Where it is, or was, relative to the source. */
  path(): string {
    const link = this.lastLink();
    return link ? pathOf(link) : '';
  }

  paths(): string[] {
    return this.links.length > 1 ? this.links.map(pathOf) : [this.path()];
  }

  isWithin(folder: Inode): boolean {
    return this === folder || (this.links[0]?.parent.isWithin(folder) ?? false);
  }

  addLink(parent: Inode, name: string, only: boolean): void {
    const [first] = this.links;
    this.formerLink = undefined;
    if (first?.parent === parent && first.name === name && (!only || this.links.length === 1)) return;
    this.removeLink(parent, name);
    this.links = only ? [{ parent, name }] : [{ parent, name }, ...this.links];
  }

  removeLink(parent: Inode, name: string): void {
    this.links = this.links.filter((link) => link.parent !== parent || link.name !== name);
  }
}

export function pathOf({ parent, name }: Link): string {
  return joinPath(parent.path(), name);
}
