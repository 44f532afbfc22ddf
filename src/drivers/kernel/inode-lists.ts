import type { Node } from '../../vfs/types.js';
import { KernelInode } from './inode.js';

const NONE: readonly KernelInode[] = [];

type Held = KernelInode | readonly KernelInode[];

interface Storage {
  get(node: Node): Held | undefined;
  set(node: Node, held: Held): unknown;
  delete(node: Node): unknown;
}

/** For lists that nearly every node has. An entry in a Map takes five times the memory. */
export const IN_NODES: Storage = {
  get: (node) => node.inodes as Held | undefined,
  set: (node, held) => (node.inodes = held),
  delete: (node) => (node.inodes = undefined),
};

/** Some inodes for each node. Nearly all have one, and a list of one would take 56 bytes more. */
export class InodeLists {
  constructor(private readonly lists: Storage = new Map<Node, Held>()) {}

  of(node: Node): readonly KernelInode[] {
    const held = this.lists.get(node) ?? NONE;
    return held instanceof KernelInode ? [held] : held;
  }

  set(node: Node, inodes: readonly KernelInode[]): void {
    const first = inodes[0];
    if (first) this.lists.set(node, inodes.length === 1 ? first : inodes);
    else this.lists.delete(node);
  }

  add(node: Node, inode: KernelInode): void {
    this.set(node, [...this.of(node), inode]);
  }

  remove(node: Node, inode: KernelInode): void {
    this.set(
      node,
      this.of(node).filter((other) => other !== inode),
    );
  }
}
