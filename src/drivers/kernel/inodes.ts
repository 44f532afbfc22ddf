/**
 * The inodes that the kernel knows.
 *
 * The kernel keeps one size, one page cache and one backing file for each inode. Handles that
 * would disagree on those cannot share one, so a node may have several: see `homeFor`.
 */
import { resumable } from '../../sys/guard/section.js';
import { attrOfAll } from '../../vfs/attr.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { FsError } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import { isRecorded } from '../../vfs/record-format.js';
import type { Attr, Caching, Caller, Handle, IoMode, Later, Node } from '../../vfs/types.js';
import type { PageShadow } from './page-shadow.js';
import { ROOT_ID } from './protocol.js';

export interface PageDrop {
  underWay?: Promise<void>;
  /** Whether a read or a write has come since. */
  refilled?: boolean;
  /** The ctime of the content that pages have come from since, when that can be trusted. */
  ctime?: bigint;
}

export class KernelInode {
  lookups = 0;
  /** Where it was last found. */
  parent = 0;
  name = '';
  /** The type bits of its mode. */
  type = 0;
  /** Whether lookups may give it. */
  findable = false;
  /** Whether anyone may have found it by its name, and so may be watching it. */
  named = false;
  /** The version that has replaced its node. */
  successor?: Node;
  /** Present while a program could have it mapped for writing, through the page cache. */
  shadow?: PageShadow;
  /** Its handles, and how they use it. */
  handles?: Set<Handle>;
  io?: IoMode;
  backingId = 0;
  /** The user whose limits on disk space bind the kernel's own writes. */
  lentFor = 0;
  /** What the kernel was last told. */
  toldSize = -1;
  /** The one thread that was told anything since its size was last announced, or 0 if there may be others. */
  toldTo?: number;
  private toldMtime = -1n;
  /** How many different things it was told since they were last expired. Of several, it may have kept any. */
  private tellings: 'none' | 'one' | 'several' = 'none';
  /** The ctime of the content in the page cache, when that can be trusted. */
  pagesCtime?: bigint;
  /** The last time that a lock had its pages dropped. */
  drop?: PageDrop;
  /** For a folder: how many names the kernel has lately found in it, and until when it keeps the first of them. */
  private found?: { count: number; readonly until: number };

  constructor(
    readonly id: number,
    public node: Node,
  ) {}

  /** A node that is not `Recorded` is left out, and is found again by its name. */
  toRecord() {
    const { id, node, lookups, parent, name, type, findable, named, successor } = this;
    const use = this.io && ([this.io, this.backingId, this.lentFor, this.shadow] as const);
    return [
      'inode',
      id,
      (isRecorded(node) ? node : undefined) as Node | undefined,
      lookups,
      parent,
      name,
      type,
      findable,
      named,
      successor,
      use,
    ] as const;
  }

  /** An earlier server may have told the kernel anything. */
  distrust(): void {
    this.tellings = 'several';
  }

  /** A handle that speaks for the inode. One that follows its file to a later version does not. */
  private representative(): Handle | undefined {
    if (this.handles) for (const handle of this.handles) if (handle.node === this.node) return handle;
    return undefined;
  }

  getattr(caller: Caller): Later<Attr> {
    const handle = this.representative();
    if (!handle) return this.node.getattr(caller);
    return after(handle.settled?.(), () =>
      this.handles?.has(handle)
        ? resumable(() => attrOfAll(handle, this.handles ?? [], caller), caller)
        : this.getattr(caller),
    );
  }

  /** A lookup must not change the size under a handle that has its own. */
  attrForLookup(found: Attr): Attr {
    const handle = this.io === 'private' ? this.representative() : undefined;
    return handle ? attrOfAll(handle, this.handles ?? []) : found;
  }

  /** How long the kernel may keep its attributes. A handle's own size goes with that handle. */
  attrLifetime(caching: Caching): number {
    return this.io === 'private' ? 0 : caching.attr;
  }

  noteFound(seconds: number): void {
    const now = performance.now();
    if (this.found && now < this.found.until) this.found.count++;
    else this.found = { count: 1, until: now + seconds * 1000 };
  }

  get namesCached(): number {
    return this.found && performance.now() < this.found.until ? this.found.count : 0;
  }

  /** Whether the kernel may believe something other than `attr`. */
  mayBeStale(attr: Attr): boolean {
    if (this.tellings !== 'one') return this.tellings === 'several';
    return attr.mtime !== this.toldMtime || (attr.size !== this.toldSize && this.toldSize >= 0);
  }

  expired(): void {
    this.tellings = 'none';
  }

  told(attr: Attr, thread = 0): Attr {
    this.toldTo = (this.toldTo ?? thread) === thread ? thread : 0;
    this.tellings = this.mayBeStale(attr) ? 'several' : 'one';
    this.toldSize = attr.size;
    this.toldMtime = attr.mtime;
    return attr;
  }
}

/** Infinity would make every inode's count a number on the heap. */
const NEVER_FORGOTTEN = 2 ** 29;
const NONE: readonly KernelInode[] = [];

function remove(lists: Map<Node, KernelInode[]>, node: Node, inode: KernelInode): void {
  const rest = lists.get(node)?.filter((other) => other !== inode) ?? [];
  if (rest.length > 0) lists.set(node, rest);
  else lists.delete(node);
}

export class InodeTable {
  private readonly byId = new Map<number, KernelInode>();
  /** The first of each list is the one that lookups give. */
  private readonly byNode = new Map<Node, KernelInode[]>();
  /** The inodes of a file's earlier versions that may be watched, oldest first, by its current version. */
  private readonly outdated = new Map<Node, KernelInode[]>();
  private lastId = ROOT_ID - 1;

  constructor(root: Node) {
    this.main(root).lookups = NEVER_FORGOTTEN;
  }

  get size(): number {
    return this.byId.size;
  }

  get(id: number): KernelInode {
    const inode = this.byId.get(id);
    if (!inode) throw new FsError('ESTALE');
    return inode;
  }

  find(id: number): KernelInode | undefined {
    return this.byId.get(id);
  }

  earlierThan(node: Node): readonly KernelInode[] {
    return this.outdated.get(node) ?? NONE;
  }

  of(node: Node): readonly KernelInode[] {
    return this.byNode.get(node) ?? NONE;
  }

  /** The inode for a lookup. One that only a watch keeps alive is put back to use, so that the watch goes on. */
  main(node: Node): KernelInode {
    const watched = this.outdated.get(node)?.find((inode) => !inode.handles);
    if (watched && this.of(node).every((inode) => !inode.handles)) {
      this.unlist(watched);
      [watched.node, watched.pagesCtime] = [node, undefined];
      this.byNode.set(node, [watched, ...this.of(node)]);
    }
    const inode = this.byNode.get(node)?.[0] ?? this.add(node, true);
    inode.named = true;
    return inode;
  }

  replaced(previous: Node, current: Node): void {
    const earlier = [...this.earlierThan(previous), ...this.of(previous).filter(({ named }) => named)];
    this.outdated.delete(previous);
    for (const inode of earlier) {
      inode.successor = current;
      checkpoint.changed(inode);
    }
    if (earlier.length > 0) this.outdated.set(current, earlier);
  }

  /** The inode on which a new handle belongs, preferably the one it was opened through. */
  homeFor(handle: Handle, opened?: KernelInode): KernelInode {
    const { node, io } = handle;
    const known = this.of(node);
    const company = io === 'private' ? undefined : known.find((inode) => inode.io === io);
    if (company) return company;
    if (opened?.node === node && !opened.io) return opened;
    return known.find((inode) => !inode.io) ?? this.add(node, io !== 'private');
  }

  forget(id: number, count: number): void {
    const inode = this.byId.get(id);
    if (!inode) return;
    inode.lookups -= count;
    if (inode.lookups > 0 || inode.handles) checkpoint.changed(inode);
    this.dropIfUnused(inode);
  }

  dropIfUnused(inode: KernelInode): void {
    if (inode.lookups > 0 || inode.handles) return;
    this.byId.delete(inode.id);
    this.unlist(inode);
    checkpoint.drop(inode);
  }

  /** Takes in one that an earlier server gave the kernel. */
  restore(inode: KernelInode): void {
    this.lastId = Math.max(this.lastId, inode.id);
    this.byId.set(inode.id, inode);
    if (inode.successor) this.outdated.set(inode.successor, [...this.earlierThan(inode.successor), inode]);
    checkpoint.keep(inode);
  }

  /** Gives a restored inode its node. */
  bind(inode: KernelInode, node: Node): void {
    inode.node = node;
    if (inode.findable) this.byNode.set(node, this.of(node).concat(inode));
    checkpoint.changed(inode);
  }

  private unlist(inode: KernelInode): void {
    remove(this.byNode, inode.node, inode);
    if (inode.successor) remove(this.outdated, inode.successor, inode);
    inode.successor = undefined;
  }

  private add(node: Node, findable: boolean): KernelInode {
    const inode = new KernelInode(++this.lastId, node);
    this.byId.set(inode.id, inode);
    inode.findable = findable;
    this.bind(inode, node);
    if (inode.id !== ROOT_ID) checkpoint.keep(inode);
    return inode;
  }
}
