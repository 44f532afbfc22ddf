/** What files, folders, symlinks and special files of the source have in common: metadata. */
import type { Carry } from '../carry/index.js';
import type { LiveFiles } from '../files/live-file.js';
import type { Rewrites } from '../rewrite/rewrites.js';
import type { Inode } from '../source/inode.js';
import { lookAtOrSuccessor } from '../source/successor.js';
import { CAP, isCapable } from '../sys/capabilities.js';
import type { FileRef } from '../sys/disk.js';
import { isFolder } from '../vfs/flags.js';
import {
  CACHE_ALL,
  type Attr,
  type AttrChange,
  type Caching,
  type Caller,
  type Later,
  type Node,
  type OnDisk,
  type Usage,
} from '../vfs/types.js';

const UNCHANGED = -1;

/** What the nodes of one mount choose among. */
export interface Policies {
  readonly files: LiveFiles;
  readonly rewrites: Rewrites;
  readonly carry: Carry;
}

export class SourceNode implements Node {
  inodes?: unknown;

  constructor(
    protected readonly policies: Policies,
    readonly inode: Inode,
  ) {}

  toRecord() {
    return ['source node', this.inode, (this as Node).mayBeMapped] as const;
  }

  get caching(): Caching {
    return CACHE_ALL;
  }

  get identity(): object {
    return this.inode;
  }

  get onDisk(): OnDisk | undefined {
    return this.inode.node === this ? this.inode : undefined;
  }

  place(): { folder: Node; name: string } | undefined {
    const { holder, nlink, mode, links } = this.inode;
    const isPlain = !holder && nlink === 1 && !isFolder(mode) && links.length === 1 && !(this as Node).mayBeMapped;
    return isPlain && links[0] ? { folder: links[0].parent.node, name: links[0].name } : undefined;
  }

  getattr(caller: Caller): Later<Attr> {
    const { inode } = this;
    const { source } = inode;
    // A removed folder may be someone's working directory, and a removed pipe may be open.
    if (inode.formerLink) return source.attrOf(source.statOrLast(inode));
    return lookAtOrSuccessor(inode, caller, (_, stat) => source.attrOf(stat));
  }

  setattr(change: AttrChange, caller: Caller): Later<void> {
    const { uid = UNCHANGED, gid = UNCHANGED, mode, atime, mtime } = change;
    this.asCaller(caller, (ref) => {
      // chown(-1, -1) arrives as a change of nothing.
      if (uid !== UNCHANGED || gid !== UNCHANGED || Object.keys(change).length === 0) ref.chown(uid, gid);
      if (mode !== undefined) ref.chmod(mode);
      if (atime !== undefined || mtime !== undefined) ref.utimes(atime, mtime);
    });
    if (mode !== undefined) this.inode.mode = (this.inode.mode & ~0o7777) | mode;
    return undefined;
  }

  access(mask: number, caller: Caller): void {
    this.lookAsCaller(caller, (ref) => ref.access(mask));
  }

  statfs(_caller?: Caller): Usage {
    const { source } = this.inode;
    return source.at(this.inode.nlink === 0 ? source.root : this.inode, (ref) => ref.statfs());
  }

  readlink(caller: Caller): string {
    return lookAtOrSuccessor(this.inode, caller, (ref) => ref.readlink());
  }

  getxattr(name: string, caller: Caller): Buffer | undefined {
    return this.lookAsCaller(caller, (ref) => ref.getxattr(name));
  }

  /** Acting as the caller leaves livefs the right to see trusted attributes, which the caller lacks. */
  listxattr(caller: Caller): string[] {
    return this.lookAsCaller(caller, (ref) => ref.listxattr()).filter(
      (name) => !name.startsWith('trusted.') || isCapable(caller, CAP.SYS_ADMIN),
    );
  }

  setxattr(name: string, value: Buffer, flags: number, caller: Caller): Later<void> {
    return this.asCaller(caller, (ref) => ref.setxattr(name, value, flags));
  }

  removexattr(name: string, caller: Caller): Later<void> {
    return this.asCaller(caller, (ref) => ref.removexattr(name));
  }

  private lookAsCaller<T>(caller: Caller, look: (ref: FileRef) => T): T {
    const { inode } = this;
    if (inode.holder?.descriptor() !== undefined) return this.asCaller(caller, look);
    return lookAtOrSuccessor(inode, caller, (ref) => inode.source.as(caller, () => look(ref)));
  }

  protected asCaller<T>(caller: Caller, action: (ref: FileRef) => T): T {
    const { source } = this.inode;
    return source.on(this.inode, (ref) => source.as(caller, () => action(ref)));
  }
}
