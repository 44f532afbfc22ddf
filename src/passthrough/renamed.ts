import type { Outcome } from '../files/intent.js';
import type { LiveFiles } from '../files/live-file.js';
import type { Inode, Link } from '../source/inode.js';
import type { Identity, Stat } from '../sys/disk.js';
import { isFile, isFolder } from '../vfs/flags.js';
import { callerFor } from '../vfs/callers.js';
import type { Caller } from '../vfs/types.js';

export interface Rename {
  readonly origin: Link;
  readonly target: Link;
  /** What had each name just before. */
  readonly moved: Stat | undefined;
  readonly replaced: Stat | undefined;
  readonly exchange: boolean;
}

/** What follows from a rename: where things are now, and telling the listeners. */
export class Renamed implements Outcome {
  constructor(
    private readonly files: LiveFiles,
    private readonly rename: Rename,
    private readonly caller: Caller,
  ) {}

  static revived(files: LiveFiles, [, rename, who]: ReturnType<Renamed['toRecord']>): Renamed {
    return new Renamed(files, rename, callerFor(who));
  }

  toRecord() {
    const { uid, gid, pid } = this.caller;
    return ['renamed', this.rename, { uid, gid, pid } as Identity] as const;
  }

  tookEffect(): void {
    const { origin, target, moved, replaced, exchange } = this.rename;
    const { source } = origin.parent;
    if (exchange) this.move(source.table.find(replaced), target, origin);
    else source.unlinked(target.parent, target.name, replaced);
    this.move(source.table.find(moved), origin, target);
  }

  private move(inode: Inode | undefined, from: Link, into: Link): void {
    if (!inode) return;
    const tell = () => {
      for (const listener of this.files.changes.listeners)
        listener.renamed?.(inode, from, into, this.caller, this.rename.exchange);
    };
    inode.removeLink(from.parent, from.name);
    inode.addLink(into.parent, into.name, isFolder(inode.mode));
    void (isFile(inode.mode) ? this.files.using(inode, tell) : tell());
  }
}
