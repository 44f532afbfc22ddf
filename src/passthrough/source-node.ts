/** What files, folders, symlinks and special files of the source have in common: metadata. */
import type { MetadataChange } from '../change/change.js';
import type { Policies } from '../rewrite/open.js';
import type { Inode } from '../source/inode.js';
import { lookAtOrSuccessor } from '../source/successor.js';
import { watchInode } from '../source/watching.js';
import { CAP, isCapable } from '../sys/capabilities.js';
import type { FileRef } from '../sys/disk.js';
import { withReclaimable } from '../sys/room.js';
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

  watchFile(add: (path: string) => boolean): Attr | string | undefined {
    return watchInode(this.inode, add);
  }

  getattr(caller: Caller): Later<Attr> {
    const { inode } = this;
    const { source } = inode;
    // A removed folder may be someone's working directory, and a removed pipe may be open.
    if (inode.formerLink) return source.attrOf(source.statOrLast(inode));
    return lookAtOrSuccessor(inode, caller, (_, stat) => source.attrOf(stat));
  }

  setattr(attr: AttrChange, caller: Caller): Later<void> {
    return this.set({ attr }, caller);
  }

  access(mask: number, caller: Caller): void {
    this.lookAsCaller(caller, (ref) => ref.access(mask));
  }

  statfs(_caller?: Caller): Usage {
    const { source } = this.inode;
    return source.at(this.inode.nlink === 0 ? source.root : this.inode, (ref, { dev }) =>
      withReclaimable(ref.statfs(), dev),
    );
  }

  readlink(caller: Caller): string {
    return lookAtOrSuccessor(this.inode, caller, (ref) => ref.readlink());
  }

  getxattr(name: string, caller: Caller): Buffer | undefined {
    const get = (ref: FileRef) => ref.getxattr(name);
    // The kernel asks for this before a first write and a chown, and anyone may read it.
    const isOpen = this.inode.holder?.descriptor() !== undefined;
    return name === 'security.capability' && isOpen
      ? this.inode.source.on(this.inode, get)
      : this.lookAsCaller(caller, get);
  }

  /** Acting as the caller leaves livefs the right to see trusted attributes, which the caller lacks. */
  listxattr(caller: Caller): string[] {
    return this.lookAsCaller(caller, (ref) => ref.listxattr()).filter(
      (name) => !name.startsWith('trusted.') || isCapable(caller, CAP.SYS_ADMIN),
    );
  }

  setxattr(name: string, value: Buffer, flags: number, caller: Caller): Later<void> {
    return this.set({ xattr: name, value, flags }, caller);
  }

  removexattr(name: string, caller: Caller): Later<void> {
    return this.set({ xattr: name, flags: 0 }, caller);
  }

  private set(set: MetadataChange['set'], author: Caller): Later<void> {
    return this.policies.files.changes.apply({ kind: 'metadata', inode: this.inode, node: this, author, set });
  }

  private lookAsCaller<T>(caller: Caller, look: (ref: FileRef) => T): T {
    const { inode } = this;
    const asCaller = (ref: FileRef) => inode.source.as(caller, () => look(ref));
    if (inode.holder?.descriptor() !== undefined) return inode.source.on(inode, asCaller);
    return lookAtOrSuccessor(inode, caller, asCaller);
  }
}
