/**
 * How long the kernel may keep what it is told of the source.
 *
 * It keeps attributes for long only while their file is watched, and a name only while its folder is too. A file gets a
 * watch when it is looked at after a second of rest. All else has the short times that its node asks for.
 */
import { constants } from 'node:fs';
import { release } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { is64Bit } from '../../../sys/process.js';
import { isResting } from '../../../vfs/attr.js';
import { CACHE_ALL, type Attr, type Caching, type Handle } from '../../../vfs/types.js';
import type { DriverSettings } from '../../driver.js';
import type { Context } from '../context.js';
import type { KernelInode } from '../inode.js';
import { ROOT_ID } from '../protocol.js';
import { CachedName, Invalidations } from './invalidations.js';
import { suitsPageCache, UnwatchedPages } from './pages.js';
import { FolderWatch, type Watch } from './watch.js';
import { Watches } from './watches.js';

/** In seconds. */
const LONG = 3600;
/** Before this, expiring a name would also detach what is mounted on it, and mark its open files as deleted. */
const EXPIRE_ONLY_MINOR = 38;
const SWEPT_PER_TURN = 256;
const [RETRY_MS, WIDE_MS] = [500, 20];

/** From Linux 6.19 to 7.2, the kernel goes on saying that a name is missing after it was told to expire it. */
function expiresMissingNames(): boolean {
  const [major = 0, minor = 0] = release().split('.').map(Number);
  return major * 1000 + minor < 6019 || major * 1000 + minor > 7002;
}

export class Caches {
  private readonly invalidations: Invalidations;
  private readonly pages: UnwatchedPages;
  private readonly watches: Watches;
  /** Elsewhere, programs make files on the source and expect to find them in the mount at once. */
  private readonly keepsMissing: boolean;
  /** Whether the kernel may still have names from an earlier server. */
  private sweeping = false;
  /** Folders that could not be watched a moment ago. */
  private readonly refused = new Set<number>();
  private readonly wideThreads = new Set<number>();
  private renewedAt = performance.now();

  constructor(
    private readonly context: Context,
    private readonly settings: DriverSettings,
    isLocked: (folder: number) => boolean,
  ) {
    const { wire, inodes, cursors } = context;
    this.keepsMissing = settings.protect === true && expiresMissingNames();
    this.invalidations = new Invalidations(wire, isLocked);
    this.pages = new UnwatchedPages(wire);
    this.watches = new Watches(settings.source, this.invalidations, {
      nodeOf: (id) => inodes.find(id)?.node,
      ended: (id) => this.distrustPages(id),
      listingChanged: (id) => void (cursors.readCacheOf(id) && wire.dropPages(id)),
    });
  }

  /** For `self/status`. */
  get state(): string | undefined {
    const { size, shortfalls } = this.watches;
    if (this.settings.source === undefined) return undefined;
    if (!this.isOn) return 'short, since long ones need Linux 6.2';
    return [`long for ${size} watched`, ...[...shortfalls].map((reason) => `short where ${reason}`)].join('; ');
  }

  private get isOn(): boolean {
    return this.context.agreed.minor >= EXPIRE_ONLY_MINOR && !this.context.stopped;
  }

  /** The times for an entry, which would otherwise be `usual`. */
  forEntry(parent: number, name: string, inode: KernelInode, attr: Attr, usual: Caching): Caching {
    const mayBeLong = usual === CACHE_ALL && (this.watches.of(inode.id) || isResting(attr));
    // The folder comes first, so that no change of the name falls between the two.
    const folder = mayBeLong ? this.folderWatch(parent) : this.watches.of(parent);
    const watch = mayBeLong ? this.watchOf(inode, attr) : undefined;
    if (!(folder instanceof FolderWatch)) return watch ? { name: usual.name, attr: LONG } : usual;
    if (watch) this.watches.addName(folder, name, watch);
    else if (folder.names.get(name) instanceof CachedName) this.watches.dropName(folder, name);
    return watch ? { name: LONG, attr: LONG } : usual;
  }

  /** The top's stay short, so that a mount that has died is seen to be dead. */
  forAttr(inode: KernelInode, attr: Attr, usual: Caching): Caching {
    return usual === CACHE_ALL && inode.id !== ROOT_ID && this.watchOf(inode, attr) ? { ...usual, attr: LONG } : usual;
  }

  /** How long the kernel may go on saying that a name is missing. */
  forMissing({ id, node }: KernelInode, name: string): number {
    const folder = this.keepsMissing ? this.folderWatch(id) : undefined;
    return folder && node.lacks?.(name) && this.watches.addMissing(folder, name) ? LONG : 0;
  }

  /** Whether a thread may read the listing that the kernel has of a folder, if it has one. */
  isListed(id: number, thread: number): boolean {
    if (this.watches.of(id)) this.watches.catchUp();
    const folder = this.watches.of(id);
    return folder instanceof FolderWatch && folder.isListed && this.takesWidePlaces(thread);
  }

  /** Whether the kernel may keep the listing that a thread is about to read, in place of any that it has. */
  beginListing(id: number, thread: number): boolean {
    const folder = id === ROOT_ID ? undefined : this.folderWatch(id);
    return folder !== undefined && this.takesWidePlaces(thread) && (folder.isListed = true);
  }

  /** Whether a reader is better served by the kernel's cache than by a backing file. */
  keepsPages(inode: KernelInode, { found }: Handle): boolean {
    const watch = this.watches.of(inode.id);
    if (!watch || !found || !suitsPageCache(found)) return false;
    // An inode that was dormant has forgotten this.
    if (watch.hasPages) inode.pagesCtime = found.ctime;
    watch.hasPages = true;
    return true;
  }

  hasName(parent: number, name: string): boolean {
    const folder = this.watches.of(parent);
    return folder instanceof FolderWatch && folder.names.has(name);
  }

  /** The kernel moves a name along with the time that it has left. */
  renamed(parent: number, name: string, newParent: number, newName: string): void {
    if (this.sweeping || this.hasName(parent, name) || this.invalidations.isPending(parent, name))
      this.invalidations.expireName(newParent, newName);
  }

  /** The kernel has dropped a name by itself, so it need not be told. */
  removed(parent: number, name: string): void {
    const folder = this.watches.of(parent);
    if (folder instanceof FolderWatch) this.watches.dropName(folder, name);
  }

  forgotten(id: number): void {
    const watch = this.watches.of(id);
    if (watch) this.watches.remove(watch);
  }

  /** Resolves when the kernel has heard of every change so far. */
  settled(): Promise<void> {
    this.watches.catchUp();
    return this.invalidations.sent();
  }

  /** The watches of an earlier server have ended with it. This expires all that it may have let the kernel keep. */
  async sweep(names: readonly CachedName[]): Promise<void> {
    const { invalidations } = this;
    if (!this.isOn || this.settings.source === undefined) return;
    this.sweeping = true;
    for (const each of names) invalidations.expireName(each.folder, each.name, each);
    const inodes = this.context.inodes.snapshot();
    let count = 0;
    // Attributes come first: they take no lock, and a name that leads to a file that has gone is looked up again.
    for (const withNames of [false, true])
      for (const { id, parent, name } of inodes()) {
        invalidations.expireOnce(withNames ? new CachedName(parent, name) : id);
        if (!withNames) this.distrustPages(id);
        if (++count % SWEPT_PER_TURN === 0) await (withNames ? invalidations.sent() : nextTurn());
      }
    await invalidations.sent();
    this.sweeping = false;
  }

  close(): void {
    this.watches.close();
  }

  private distrustPages(id: number): void {
    const inode = this.context.inodes.ifAwake(id);
    if (inode) this.pages.add(inode);
  }

  /** A listing that is kept has the source's own places, which a 32-bit program may have no room for. */
  private takesWidePlaces(thread: number): boolean {
    if (this.wideThreads.has(thread)) return true;
    if (!is64Bit(thread)) return false;
    if (this.wideThreads.add(thread).size === 1) setTimeout(() => this.wideThreads.clear(), WIDE_MS).unref();
    return true;
  }

  private folderWatch(id: number): FolderWatch | undefined {
    const known = this.watches.of(id);
    const inode = known ? undefined : this.context.inodes.find(id);
    const watch = known ?? (inode?.node.caching === CACHE_ALL ? this.watchOf(inode) : undefined);
    return watch instanceof FolderWatch ? watch : undefined;
  }

  /** Without `attr`, it is a folder. */
  private watchOf(inode: KernelInode, attr?: Attr): Watch | undefined {
    const { id, node } = inode;
    const { watches } = this;
    const known = watches.of(id);
    if (known || !node.watchFile || !this.isOn || inode.handles || this.invalidations.isPending(id)) return known;
    if ((attr ? !isResting(attr) : this.refused.has(id)) || this.context.inodes.of(node).length > 1) return undefined;
    // What was looked at once, an hour ago, must not keep its watch from what is in use now.
    if (watches.isFull && performance.now() - this.renewedAt > LONG * 1000) {
      this.renewedAt = performance.now();
      setImmediate(() => void watches.renew());
    }
    const watch = watches.add(id, node, attr?.mode ?? constants.S_IFDIR);
    if (!watch && !attr && this.refused.add(id).size === 1) setTimeout(() => this.refused.clear(), RETRY_MS).unref();
    return watch;
  }
}
