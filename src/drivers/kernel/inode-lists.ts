import type { Node } from '../../vfs/types.js';
import { KernelInode } from './inode.js';

const NONE: readonly KernelInode[] = [];

/** Some inodes for each node. Nearly all have one, and a list of one would take 56 bytes more. */
export class InodeLists {
  private readonly lists = new Map<Node, KernelInode | readonly KernelInode[]>();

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
