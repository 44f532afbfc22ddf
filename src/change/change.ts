/** Every change to the source that goes through the mount, as a value. apply.ts carries it out. */
import type { Inode, Link } from '../source/inode.js';
import type { Folder, Stat } from '../sys/disk.js';
import { sizeOf } from '../sys/io.js';
import type { Actor } from '../vfs/activity.js';
import type { AttrChange, Caller, NewMode, Node } from '../vfs/types.js';
import type { Plan } from './intent.js';

/** The bytes from `start` up to `end` become `length` others. */
export interface Splice {
  readonly start: number;
  readonly end: number;
  readonly length: number;
  readonly truncation?: boolean;
  /** The file is replaced as a whole, by content that was probably made from it. */
  readonly whole?: boolean;
}

export interface Author extends Actor {
  /** Given where the process may have gone by now. */
  readonly command?: string;
}

interface OfFile {
  readonly inode: Inode;
  readonly author: Caller;
}

/** A truncation, or with a plan any edit in place. It describes the file's bytes, so it is made in the file's turn. */
export interface SpliceChange extends OfFile {
  readonly kind: 'splice';
  /** It starts after its end where the file only grows. */
  readonly splice: Splice;
  /** With `insert` no byte is lost. */
  readonly cause: 'open' | 'truncate' | 'insert';
  /** The caller's descriptor, and the handle that has it. */
  readonly fd?: number;
  readonly handle?: object;
  readonly plan?: Plan;
}

/** The commit of a rewrite, a line edit or a drain. It too is made in the file's turn. */
export interface ReplaceChange {
  readonly kind: 'replace';
  readonly inode: Inode;
  readonly author: Author;
  readonly splice: Splice;
  readonly cause: 'rewrite' | 'edit' | 'drain';
  /** True when the inode's own bytes change. Otherwise it only loses its name, to a new inode. */
  readonly inPlace: boolean;
  readonly plan?: Plan;
  /** Known once it is done: the nodes of the two versions, and the listener that made it and need not hear of it. */
  readonly done?: { readonly previous: Node; readonly node: Node; readonly unannounced: boolean; readonly by?: object };
}

export interface AllocateChange extends OfFile {
  readonly kind: 'allocate';
  readonly fd: number;
  readonly handle: object;
  readonly mode: number;
  readonly offset: number;
  readonly length: number;
}

/** A writer's open, or its last close. Writes are no changes of their own, since the kernel may make them unseen. */
export interface SessionChange {
  readonly kind: 'open' | 'close';
  readonly inode: Inode;
  readonly author: Author;
  readonly flags: number;
}

export type Creation =
  | { readonly type: 'file'; readonly mode: NewMode; readonly flags: number }
  | { readonly type: 'folder'; readonly mode: NewMode }
  | { readonly type: 'special'; readonly mode: NewMode; readonly rdev: number }
  | { readonly type: 'symlink'; readonly target: string }
  | { readonly type: 'link'; readonly existing: Inode }
  /** A whole file that lies outside the tree. `put` names it, with the author's rights, and replaces nothing. */
  | { readonly type: 'restored'; readonly put: (folder: Folder, name: string) => void };

export interface Made {
  readonly inode: Inode;
  readonly stat: Stat;
  /** Of a regular file. It is the caller's to close. */
  readonly fd?: number;
}

export interface CreateChange {
  readonly kind: 'create';
  readonly author: Caller;
  readonly link: Link;
  readonly what: Creation;
  /** Set once it is done. */
  made?: Made;
}

export interface RemoveChange {
  readonly kind: 'remove';
  readonly author: Caller;
  readonly link: Link;
  readonly isFolder: boolean;
  /** What has the name, if that is a regular file. */
  readonly file?: Inode;
  /** Runs just before the removal. It gives true if it has moved the file out of the tree, which then stands for that. */
  readonly keep?: (folder: Folder, stat: Stat, folderStat: Stat) => boolean;
}

export interface RenameChange {
  readonly kind: 'rename';
  readonly author: Caller;
  readonly from: Link;
  readonly to: Link;
  readonly flags: number;
  /** What has each name, where that is a regular file. */
  readonly moved?: Inode;
  readonly replaced?: Inode;
  /** Whether a symlink has the name `to`. */
  readonly ontoSymlink?: boolean;
}

export interface MetadataChange extends OfFile {
  readonly kind: 'metadata';
  /** The version of the file that was asked. */
  readonly node: Node;
  /** An extended attribute with no value is removed. */
  readonly set:
    { readonly attr: AttrChange } | { readonly xattr: string; readonly value?: Buffer; readonly flags: number };
}

export type Change =
  | SpliceChange
  | ReplaceChange
  | AllocateChange
  | SessionChange
  | CreateChange
  | RemoveChange
  | RenameChange
  | MetadataChange;

export function truncation(
  inode: Inode,
  fd: number,
  size: number,
  author: Caller,
  cause: 'open' | 'truncate',
): SpliceChange {
  return {
    kind: 'splice',
    inode,
    fd,
    author,
    cause,
    splice: { start: size, end: sizeOf(fd), length: 0, truncation: true },
  };
}

/** The file whose content a change destroys, if it does. */
export function overwrittenBy(change: Change): Inode | undefined {
  if (change.kind === 'replace') return change.inode;
  if (change.kind === 'splice') return change.splice.start < change.splice.end ? change.inode : undefined;
  return change.kind === 'rename' && change.flags === 0 && change.moved !== change.replaced
    ? change.replaced
    : undefined;
}
