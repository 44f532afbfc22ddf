/**
 * The whole contract between drivers and features.
 *
 * A driver turns requests into calls on a tree of `Node`s and on the `Handle`s they open. Each
 * ability is an optional method: a node that lacks one is refused with the usual error.
 *
 * - Any method may answer at once or with a promise. Answer at once when you can: it is faster,
 *   and keeps requests in the order the kernel sent them.
 * - Failures are thrown, with an errno name in `code` (see errors.ts).
 * - Names and paths are byte strings, one character per byte (see names.ts).
 * - Nodes need no clean-up. A driver holds one while the kernel knows it, and then lets it go.
 */
import type { DirEntry, Identity, Stat, Usage } from '../sys/disk.js';

export type { DirEntry, Usage };
export type Later<T> = T | Promise<T>;
export type Attr = Omit<Stat, 'dev' | 'birth' | 'flags'> & { birth?: bigint };

/** The process behind a request. `pid` is a thread's id, or 0 when the driver cannot tell. */
export interface Caller extends Identity {
  /** True when this call has had its one ESTALE, and the kernel will not try it again. */
  readonly retry: boolean;
  /** Runs `cancel` when a signal reaches the caller or the mount stops. A later call replaces it. */
  onInterrupt(cancel: () => void): void;
  /** The kernel's number for the request. It is the same for every server that gets it. */
  readonly unique?: number;
  /** True when an earlier server had this request, and may have carried out any part of it. */
  readonly replayed?: boolean;
  /** What was last noted on it, perhaps by that server. */
  readonly noted?: unknown;
  /** Records how far the request has come, with the next commit of the checkpoint (see checkpoint.ts). */
  note?(progress: unknown): void;
}

/** How long the kernel may remember a node's name and its attributes, in seconds. */
export interface Caching {
  readonly name: number;
  readonly attr: number;
}

/** Just under the second within which changes made behind the mount must show. */
export const BRIEFLY = 0.9;
export const CACHE_ALL: Caching = { name: BRIEFLY, attr: BRIEFLY };
export const CACHE_NAME: Caching = { name: BRIEFLY, attr: 0 };
export const CACHE_ATTR: Caching = { name: 0, attr: BRIEFLY };
export const CACHE_NOTHING: Caching = { name: 0, attr: 0 };

export interface Entry {
  readonly node: Node;
  readonly attr: Attr;
}

export interface AttrChange {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: bigint | 'now';
  mtime?: bigint | 'now';
}

/** The permissions asked for a new file. A default ACL overrides the umask, so both travel. */
export interface NewMode {
  readonly mode: number;
  readonly umask: number;
}

/** What tells a file of the source from all others. */
export type OnDisk = Pick<Stat, 'dev' | 'ino' | 'birth' | 'mode'>;

export interface Node {
  readonly caching: Caching;
  /** The same object for all nodes that are versions of one file. */
  readonly identity?: object;
  /** Set by a driver that has let the kernel map the file's backing for writing. */
  mayBeMapped?: boolean;
  /** A driver's own. A kind of node that there can be very many of declares it, so that it lies in the object itself. */
  inodes?: unknown;

  /** Given while this is the node that lookups give for a file of the source. */
  readonly onDisk?: OnDisk;

  /** Its folder and name, if a driver may let go of it: the folder's `recall` would give one that is as good. */
  place?(): { folder: Node; name: string } | undefined;
  /** It does not look at the disk. */
  recall?(name: string, file: OnDisk): Node;

  /**
   * Calls `add` with a path to its file, for inotify. Gives the file's attributes if it `isResting`, and from that
   * call on cannot change without an event. A text is a reason why not that the user may want to know.
   */
  watchFile?(add: (path: string) => boolean): Attr | string | undefined;
  /** For a folder that is watched: whether every caller's lookup of a name fails until an event names it. */
  lacks?(name: string): boolean;

  getattr(caller: Caller): Later<Attr>;
  /** Runs before the attributes are given to a caller, whom the kernel may then refuse by itself. */
  examinedBy?(caller: Caller): Later<void>;
  setattr?(change: AttrChange, caller: Caller, handle?: Handle): Later<void>;
  access?(mask: number, caller: Caller): Later<void>;
  /** The birth time to show, where it is not that of `attr`. */
  birth?(attr: Attr): bigint | undefined;
  statfs?(caller?: Caller): Usage;
  open?(flags: number, caller: Caller): Later<Handle>;
  /** Until the result is released, `open` works although the last name has been removed. */
  pin?(): { release(): void };
  /** Whether neither a name nor a descriptor leads to its file any more. */
  hasGone?(): boolean;
  readlink?(caller: Caller): string;

  /** Gives undefined when there is no such name. */
  lookup?(name: string, caller: Caller): Later<Entry | undefined>;
  opendir?(caller: Caller): Later<Listing>;
  /** Must not wait for another program: the kernel locks the folder during this call and those below. */
  create?(name: string, flags: number, mode: NewMode, caller: Caller): Later<Handle>;
  mknod?(name: string, mode: NewMode, rdev: number, caller: Caller): Later<Entry>;
  mkdir?(name: string, mode: NewMode, caller: Caller): Later<Entry>;
  symlink?(name: string, target: string, caller: Caller): Later<Entry>;
  link?(name: string, existing: Node, caller: Caller): Later<Entry>;
  unlink?(name: string, caller: Caller): Later<void>;
  rmdir?(name: string, caller: Caller): Later<void>;
  rename?(name: string, to: Node, newName: string, flags: number, caller: Caller): Later<void>;

  /**
   * For a file that is not `Recorded`, and can be renamed or removed while it is open: what its folder's `reopen` needs
   * after a restart. It is anything that a record can hold, and the same object for as long as it is true.
   */
  standing?(): unknown;
  /** Opens what was at a path below this folder, for someone who had it open under an earlier server. */
  reopen?(path: string, standing: unknown, flags: number, opener: Caller): Later<Handle>;

  /** Gives undefined when there is no such attribute. */
  getxattr?(name: string, caller: Caller): Buffer | undefined;
  listxattr?(caller: Caller): string[];
  setxattr?(name: string, value: Buffer, flags: number, caller: Caller): Later<void>;
  removexattr?(name: string, caller: Caller): Later<void>;
}

export const RENAME_NOREPLACE = 1;
export const RENAME_EXCHANGE = 2;

export interface Listing {
  /** The next few names. An empty batch is the end. */
  next(): DirEntry[];
  rewind(): Later<void>;
  /** Goes on from the `next` of an entry, which an earlier listing of the folder may have given. */
  seek?(place: bigint): void;
  /** Looks up listed names in one go, where that is cheap. */
  entries?(names: string[], caller: Caller): (Entry | undefined)[];
  sync?(): Promise<void>;
  close?(): void;
}

/**
 * What a driver may assume about a handle's bytes.
 * - `shared`: all such handles of the node see the same bytes, so the kernel may cache them.
 * - `direct`: every read and write must reach the handle.
 * - `private`: as `direct`, and the size is the handle's own.
 * - `stream`: as `direct`, with no offsets, and a read may wait for data.
 */
export type IoMode = 'shared' | 'direct' | 'private' | 'stream';

/** The circumstances of one read or write. */
export interface Transfer {
  readonly caller: Caller;
  /** The descriptor's flags now: fcntl can change O_APPEND and O_NONBLOCK after the open. */
  readonly flags: number;
  /** True when the kernel fills or empties its page cache, false for a program's own call. */
  readonly paging: boolean;
  readonly owner?: bigint;
}

/** A lock on the bytes from `start` to `end`, both included. */
export interface LockRequest {
  readonly kind: 'fcntl' | 'flock';
  readonly type: 'read' | 'write' | 'unlock';
  readonly start: bigint;
  readonly end: bigint;
  readonly owner: bigint;
  readonly pid: number;
}

export interface Readiness {
  readonly readable: boolean;
  /** The content is newer than what this handle last read. */
  readonly changed: boolean;
}

export interface Handle {
  /**
   * The node whose bytes this handle gives. It need not be the one that was opened: a rewrite
   * gets the node of its stage. A driver that can should move the caller's descriptor there.
   */
  readonly node: Node;
  readonly io: IoMode;
  /** A descriptor that the kernel may read and write by itself, in place of a `shared` handle. */
  readonly backing?: number;
  /** True for a `shared` handle whose every write must reach it, and may land elsewhere than asked. */
  readonly served?: boolean;
  /** Set by the driver when the kernel does so: no read or write then reaches the handle. */
  passthrough?: boolean;
  /** True when the size of a `private` handle rises while it is open. */
  readonly grows?: boolean;
  /** What `attr` would have given during the open, if that has looked anyway. The driver may take it away. */
  found?: Attr;

  /** What it keeps in memory, which counts towards its opener's share (see quotas.ts). */
  buffers?(): Buffer[];

  path(): string;
  attr(caller?: Caller): Attr;
  /** Waits for changes that were acknowledged and are still being applied. */
  settled?(): Later<void>;
  /** The caller is seeking from the end. */
  seekingEnd?(caller: Caller): Later<void>;
  /** The result is good until the next call on any handle. */
  read?(size: number, offset: number, transfer: Transfer): Later<Buffer>;
  /** `data` is good until the result settles. */
  write?(data: Buffer, offset: number, transfer: Transfer): Later<number>;
  /** A descriptor was closed, perhaps not the last. Errors reach `close()`. */
  flush?(caller: Caller, owner?: bigint): Later<void>;
  fsync?(dataOnly: boolean): Later<void>;
  /** The last descriptor was closed. Nobody hears of errors. */
  release(): void;
  /** Ends a handle that the program never got, or that the mount outlived. Nothing is committed. */
  abandon?(): void;
  /**
   * After a restart, a handle that is not `Recorded` is opened again by its path, and is given what this last gave:
   * anything that a record can hold. One for writing fails from then on unless it has both methods.
   */
  progress?(): unknown;
  resume?(progress: unknown): Later<void>;

  /** `wake` is called once, at the next change. */
  poll?(wake?: () => void): Readiness;
  allocate?(mode: number, offset: number, length: number, caller: Caller): Later<void>;
  seek?(offset: number, to: 'data' | 'hole'): number;
  lock?(request: LockRequest, wait: boolean, caller: Caller): Later<void>;
  testLock?(request: LockRequest): LockRequest | undefined;
}

/** How features tell the kernel that something changed without its knowledge. */
export interface Notifier {
  /** The node's file has come into use, and may soon be another on the disk. */
  inUse?(node: Node): void;
  attrChanged(node: Node): void;
  /** Done once the kernel no longer follows `path` without asking. */
  nameChanged(path: string): Later<void>;
  /** Done once the kernel has heard of every name that has come or gone in the source so far. */
  settled?(): Later<void>;
  /** A commit has changed a file. With `unannounced`, no call on its name has raised an event for that. */
  contentChanged(previous: Node, current: Node, path: string, unannounced: boolean): void;
}
