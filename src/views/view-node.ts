import { constants } from 'node:fs';
import type { Versions } from '../history/versions.js';
import type { Policies } from '../rewrite/open.js';
import type { Inode, Link } from '../source/inode.js';
import { MADE_UP_INODES, withSize } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { isFolder } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import {
  CACHE_NOTHING,
  type Attr,
  type Caching,
  type Caller,
  type Entry,
  type Later,
  type Node,
} from '../vfs/types.js';
import type { LineIndexes } from './text/line-index.js';
import { SourceFile } from './source-file.js';
import type { Viewable } from './viewable.js';
import type { Visibility } from './visibility.js';

const ACL = 'system.posix_acl_access';
const FIRST_INODE = MADE_UP_INODES + (1n << 60n);

export interface ViewContext extends Policies {
  readonly indexes: LineIndexes;
  readonly history: Versions;
  readonly visibility: Visibility;
  /** A byte string, as paths in symlinks are. */
  readonly mountpoint: string;
}

/**
 * What follows an `@`: one view of a file, or a folder of views whose names are addresses. The kernel may
 * remember a folder that is `byName`: see named-folder.ts.
 */
export type ViewKind = (
  | { view(context: ViewContext, inode: Inode, link: Link): View }
  | { child(context: ViewContext, inode: Inode, name: string): Entry; readonly byName?: boolean }
) & {
  /** For a view that keeps to a symlink itself. Without one, it is a symlink to that view of the target. */
  ofSymlink?(context: ViewContext, link: Link, caller: Caller): View | undefined;
  /** For a name that no file has. */
  withoutFile?(context: ViewContext, link: Link, caller: Caller): Later<View | undefined>;
};

/** `cp` checks that a name keeps its inode number from one look to the next. This is 60 bits of two FNV hashes. */
function inodeNumberOf(path: string): bigint {
  let [low, high] = [0x811c9dc5, 0x9e3779b9];
  for (let at = 0; at < path.length; at++) {
    low = Math.imul(low ^ path.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ (low >>> 15), 0x01000193);
  }
  return FIRST_INODE + (BigInt(high >>> 4) << 32n) + BigInt(low >>> 0);
}

/** Something reached by a name made from a file's. It has that file's owner, times and permissions. */
export class View implements Node {
  readonly caching: Caching = CACHE_NOTHING;
  protected readonly base: Attr;

  /** `suffix` is what follows the file's path in the view's, such as `@line/7`. */
  constructor(
    readonly viewed: Viewable,
    readonly suffix: string,
    mode: (fileMode: number) => number,
  ) {
    const attr = viewed.attr();
    const ino = inodeNumberOf(viewed.path() + suffix);
    this.base = withSize({ ...attr, ino, nlink: 1, mode: mode(attr.mode & 0o666) }, 0);
  }

  /** What `rm` does, where it does anything. */
  remove?(caller: Caller): Promise<void>;

  path(): string {
    return this.viewed.path() + this.suffix;
  }

  /** A lookup holds the folder's lock, so it never searches the file: `getattr` and `open` do. */
  entry(): Entry {
    return { node: this, attr: this.base };
  }

  attrWithSize(size: number): Attr {
    return withSize(this.base, size);
  }

  getattr(_caller: Caller): Later<Attr> {
    return this.base;
  }

  access(mask: number, caller: Caller): Later<void> {
    if (isFolder(this.base.mode)) return undefined;
    if (mask & constants.X_OK || (mask & constants.W_OK && !(this.base.mode & 0o222))) fail('EACCES');
    return after(this.viewed.access(mask, caller), () => after(this.getattr(caller), () => undefined));
  }

  /** The kernel must let in whoever the file's ACL lets in. */
  getxattr(name: string, caller: Caller): Buffer | undefined {
    return name === ACL && !isFolder(this.base.mode) ? this.viewed.getxattr(name, caller) : undefined;
  }
}

/** A view of a file in the source. */
export class ViewNode extends View {
  constructor(
    readonly context: ViewContext,
    readonly inode: Inode,
    suffix: string,
    mode: (fileMode: number) => number,
  ) {
    super(new SourceFile(context, inode), suffix, mode);
  }
}

export const READ_ONLY = (fileMode: number): number => constants.S_IFREG | (fileMode & 0o444);
export const READ_WRITE = (fileMode: number): number => constants.S_IFREG | fileMode;
