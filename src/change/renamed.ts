import type { Inode, Link } from '../source/inode.js';
import type { Identity, Stat } from '../sys/disk.js';
import { callerFor, identityOf } from '../vfs/callers.js';
import { isFile, isFolder } from '../vfs/flags.js';
import { RENAME_EXCHANGE } from '../vfs/types.js';
import type { Changes } from './apply.js';
import type { Outcome } from './intent.js';

export interface Rename {
  readonly origin: Link;
  readonly target: Link;
  /** What had each name just before. */
  readonly moved: Stat | undefined;
  readonly replaced: Stat | undefined;
  readonly exchange: boolean;
}

/** What follows from a rename: where things are now, and telling the policies. */
export class Renamed implements Outcome {
  constructor(
    private readonly changes: Changes,
    private readonly rename: Rename,
    private readonly caller: Identity,
  ) {}

  toRecord() {
    return ['renamed', this.rename, identityOf(this.caller)] as const;
  }

  tookEffect(): void {
    const { origin, target, moved, replaced, exchange } = this.rename;
    const { source } = origin.parent;
    const [first, second] = [source.table.find(moved), source.table.find(replaced)];
    if (exchange) move(second, target, origin);
    else source.unlinked(target.parent, target.name, replaced);
    move(first, origin, target);
    const files = { moved: ifFile(first), replaced: ifFile(second), flags: exchange ? RENAME_EXCHANGE : 0 };
    this.changes.tell({ kind: 'rename', author: callerFor(this.caller), from: origin, to: target, ...files });
  }
}

const ifFile = (inode: Inode | undefined) => (inode && isFile(inode.mode) ? inode : undefined);

function move(inode: Inode | undefined, from: Link, into: Link): void {
  inode?.removeLink(from.parent, from.name);
  inode?.addLink(into.parent, into.name, isFolder(inode.mode));
}
