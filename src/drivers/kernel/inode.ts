/** One inode as the kernel knows it, and what it has been told of it. */
import { attrOfAll } from '../../vfs/attr.js';
import { recorded } from '../../vfs/checkpoint.js';
import { after, resuming } from '../../vfs/later.js';
import { isRecorded } from '../../vfs/record-format.js';
import type { Attr, Caching, Caller, Handle, IoMode, Later, Node } from '../../vfs/types.js';
import type { PageShadow } from './page-shadow.js';

export interface PageDrop {
  underWay?: Promise<void>;
  /** Whether a read or a write has come since. */
  refilled?: boolean;
  /** The ctime of the content that pages have come from since, when that can be trusted. */
  ctime?: bigint;
}

/** How an inode's handles use it. The first one decides, and it ends with the last. */
export class Use {
  /** Missing in a later server until they are back. */
  handles?: Set<Handle>;
  /** The last time that a lock had its pages dropped. */
  drop?: PageDrop;
  /** Where zeros may follow the file's end in the page cache, and the drop of them that is under way: see padding.ts. */
  paddedFrom?: number;
  unpadding?: Later<void>;
  /** Whether a program was started from it, and so the kernel may be refusing it to writers. */
  executed = false;

  constructor(
    readonly io: IoMode,
    readonly backingId = 0,
    /** The user whose limits on disk space bind the kernel's own writes. */
    readonly backingUser = 0,
    /** Present while a program could have it mapped for writing, through the page cache. */
    public shadow?: PageShadow,
    /** Whether it has no backing file only because the page cache is faster: see caches/pages.ts. */
    readonly forwentBacking = false,
  ) {}

  toFields() {
    return [this.io, this.backingId, this.backingUser, this.shadow, this.forwentBacking] as const;
  }
}

export class KernelInode {
  /** Marked by hand, since most lookups need not count: see `putEntry`. */
  lookups = 0;
  usedAt = 0;
  /** Where it was last found. */
  @recorded accessor parent = 0;
  @recorded accessor name = '';
  /** The type bits of its mode. */
  @recorded accessor type = 0;
  /** Whether lookups may give it. */
  @recorded accessor findable = false;
  /** Whether anyone may have found it by its name, and so may be watching it. */
  @recorded accessor named = false;
  /** The version that has replaced its node. */
  @recorded accessor successor: Node | undefined;
  @recorded accessor use: Use | undefined;
  /** What the kernel was last told. */
  toldSize = -1;
  /** The one thread that was told anything since its size was last announced, or 0 if there may be others. */
  toldTo?: number;
  private toldMtime = -1n;
  /** How many different things it was told since they were last expired. Of several, it may have kept any. */
  private tellings: 'none' | 'one' | 'several' = 'none';
  /** The ctime of the content in the page cache, when that can be trusted. */
  pagesCtime?: bigint;
  /** For a folder: how many names the kernel has lately found in it, and until when it keeps the first of them. */
  private found?: { count: number; readonly until: number };
  @recorded accessor node: Node;

  constructor(
    readonly id: number,
    node: Node,
  ) {
    this.node = node;
  }

  get handles(): Set<Handle> | undefined {
    return this.use?.handles;
  }

  get io(): IoMode | undefined {
    return this.use?.io;
  }

  get backingId(): number {
    return this.use?.backingId ?? 0;
  }

  get shadow(): PageShadow | undefined {
    return this.use?.shadow;
  }

  /** A node that is not `Recorded` is left out, and is found again by its name. */
  toRecord() {
    const { id, node, lookups, parent, name, type, findable, named, successor } = this;
    const use = this.use?.toFields();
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

  /**
   * What a call is about that names no handle, such as `fchmod` or an open of /dev/stdout. Once its own file has
   * gone, that is the file in which its handles have carried on. But they only append there, so nothing `overwrites` that.
   */
  subject(overwrites = false): Node {
    const { node, handles } = this;
    if (!handles || !node.hasGone || overwrites) return node;
    // The helper's handles stand for no file.
    for (const { node: other } of handles)
      if (other.identity) return other.identity !== node.identity && node.hasGone() ? other : node;
    return node;
  }

  getattr(caller: Caller): Later<Attr> {
    const handle = this.representative();
    if (!handle) return this.subject().getattr(caller);
    const look = () => (this.handles?.has(handle) ? attrOfAll(handle, this.handles, caller) : this.getattr(caller));
    return resuming(this.settled(handle), look, caller);
  }

  /** Ends when the kernel may be told a handle's attributes. */
  settled(handle: Handle): Later<unknown> {
    return after(this.use?.unpadding, () => handle.settled?.());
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
