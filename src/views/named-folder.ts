import type { Inode, Link } from '../source/inode.js';
import { fail } from '../vfs/errors.js';
import { isFile, isSymlink } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import { CACHE_NAME, type Attr, type Caller, type Entry, type Later, type Listing } from '../vfs/types.js';
import { SourceFile } from './source-file.js';
import { ViewFolder } from './view-folder.js';
import type { ViewContext } from './view-node.js';

/** The kernel's memory of the name starts a little after the lookup's answer. */
const REMEMBERED_MS = CACHE_NAME.name * 1000 + 200;

/** The file or symlink that has a name now, with `lastStat` up to date. Null for anything else that has it. */
export function findViewed({ parent, name }: Link, caller: Caller): Inode | null | undefined {
  const stat = parent.source.lookInto(parent, caller, (folder) => folder.statOf(name));
  if (!stat) return undefined;
  if (!isFile(stat.mode) && !isSymlink(stat.mode)) return null;
  const inode = parent.source.adopt(parent, name, stat);
  inode.lastStat = stat;
  return inode;
}

/**
 * A folder such as `f@line` that the kernel may remember, which saves a request in each use of a view. Nothing tells
 * the kernel when `f` is renamed or removed, so for as long as it may remember, the folder looks `f` up itself.
 */
export class NamedFolder extends ViewFolder {
  override readonly caching = CACHE_NAME;
  private link?: Link;
  private foundAt = -Infinity;

  constructor(
    private readonly context: ViewContext,
    private readonly inode: Inode,
    suffix: string,
    child: (inode: Inode, name: string) => Entry,
  ) {
    super(new SourceFile(context, inode), suffix, (name, caller) => child(this.fileFor(caller), name));
  }

  foundAs(link: Link): this {
    [this.link, this.foundAt] = [link, performance.now()];
    return this;
  }

  override getattr(caller: Caller): Later<Attr> {
    const found = this.ifShown(caller, () => (this.fileFor(caller), this.base));
    return after(found, (attr) => attr ?? fail('ENOENT'));
  }

  override opendir(caller: Caller): Later<Listing> {
    return after(
      this.ifShown(caller, () => super.opendir(caller)),
      (listing) => listing ?? fail('ENOENT'),
    );
  }

  override lookup(name: string, caller: Caller): Later<Entry | undefined> {
    return this.ifShown(caller, () => super.lookup(name, caller));
  }

  /** The kernel remembers the name for every caller alike. */
  private ifShown<T>(caller: Caller, find: () => Later<T | undefined>): Later<T | undefined> {
    const name = (this.link?.name ?? '') + this.suffix;
    return this.context.visibility.lookUp({ name, path: () => this.path(), fresh: false }, caller, find);
  }

  private fileFor(caller: Caller): Inode {
    const { link, inode } = this;
    if (!link || performance.now() - this.foundAt > REMEMBERED_MS) {
      // A program holds the folder, and keeps its file.
      inode.lastStat = inode.source.statOrLast(inode);
      return inode;
    }
    const found = findViewed(link, caller);
    if (found === undefined) fail('ENOENT');
    return found && isFile(found.mode) ? found : fail('ESTALE');
  }
}
