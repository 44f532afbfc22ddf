/**
 * The watches on the source. An event on a file ends its watch, and an event on a name expires that name.
 * The changes that livefs makes raise the same events as those behind the mount, so no feature needs to know of this.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { IN, Inotify } from '../../../sys/linux/inotify.js';
import { watchMounts } from '../../../sys/linux/mount-watch.js';
import { now, RESTING } from '../../../vfs/attr.js';
import { checkpoint } from '../../../vfs/checkpoint.js';
import { attempt } from '../../../vfs/errors.js';
import { isFolder } from '../../../vfs/flags.js';
import type { Node } from '../../../vfs/types.js';
import { CachedName, type Invalidations } from './invalidations.js';
import { FolderWatch, Watch } from './watch.js';

const ON_ITSELF = IN.ATTRIB | IN.MODIFY | IN.MOVE_SELF | IN.DELETE_SELF;
const ON_NAMES = IN.CREATE | IN.DELETE | IN.MOVED_FROM | IN.MOVED_TO;
const ON_FILE = ON_ITSELF | IN.OPEN | IN.CLOSE_WRITE;
const ON_FOLDER = ON_ITSELF | ON_NAMES;

/** A watch pins an inode in the kernel's memory, and the user's other programs need watches too. */
const [MOST_WATCHES, SHARE_OF_LIMIT] = [200_000, 0.5];
const MOST_MISSING = 20_000;
/** Whoever opens a file may map it, and write to it with no further event. So it is checked again soon after. */
const RECHECK_MS = 250;
/** More could not be checked in time. */
const MOST_OPENED = 20_000;
const PER_TURN = 64;
const NONE_LEFT = 'no inotify watches are left';

const shareOfWatches = () => Math.min(Inotify.limit() * SHARE_OF_LIMIT, MOST_WATCHES);

export interface WatchedInodes {
  nodeOf(id: number): Node | undefined;
  ended(id: number): void;
  /** The kernel must not go on with the listing that it has of a folder. */
  listingChanged(id: number): void;
}

export class Watches {
  /** Why some files have had no watch. */
  readonly shortfalls = new Set<string>();
  private readonly byId = new Map<number, Watch>();
  private readonly byNumber = new Map<number, Watch>();
  private readonly changedFolders = new Set<number>();
  private readonly opened = new Set<Watch>();
  private rechecking?: NodeJS.Timeout;
  private missing = 0;
  private most = Infinity;
  private inotify?: Inotify;
  private mounts?: { close(): void };

  constructor(
    private readonly source: string | undefined,
    private readonly invalidations: Invalidations,
    private readonly inodes: WatchedInodes,
  ) {
    this.start();
  }

  get size(): number {
    return this.byId.size;
  }

  get isFull(): boolean {
    return this.size >= this.most;
  }

  of(id: number): Watch | undefined {
    return this.byId.get(id);
  }

  add(id: number, node: Node, mode: number): Watch | undefined {
    const inotify = this.isFull ? undefined : (this.inotify ?? this.start());
    if (!inotify) return void this.shortfalls.add(NONE_LEFT);
    let number: ReturnType<Inotify['add']>;
    const outcome = node.watchFile?.((path) => {
      number = inotify.add(path, isFolder(mode) ? ON_FOLDER : ON_FILE);
      return typeof number === 'number';
    });
    if (typeof outcome === 'string') this.shortfalls.add(outcome);
    if (number === 'full') this.giveBack();
    if (typeof number !== 'number') return undefined;
    // The kernel may have two inodes for one file, and inotify has one watch.
    const other = this.byNumber.get(number);
    if (other) return void this.end(other);
    if (typeof outcome !== 'object') return void inotify.remove(number);
    const watch = isFolder(mode) ? new FolderWatch(id, number) : new Watch(id, number);
    this.byId.set(id, watch);
    this.byNumber.set(number, watch);
    return watch;
  }

  addName(folder: FolderWatch, name: string, watch: Watch): void {
    if (folder.names.get(name) === watch) return;
    if (watch.folder) this.expireName(watch.folder, watch.name);
    this.dropName(folder, name);
    folder.names.set(name, watch);
    watch.folder = folder;
    watch.name = name;
  }

  addMissing(folder: FolderWatch, name: string): boolean {
    if (folder.names.get(name) instanceof CachedName) return true;
    if (this.missing >= MOST_MISSING) return false;
    const missing = new CachedName(folder.id, name);
    this.dropName(folder, name);
    folder.names.set(name, missing);
    this.missing++;
    checkpoint.keep(missing);
    return true;
  }

  /** Notes that the kernel no longer has a name. */
  dropName(folder: FolderWatch, name: string): void {
    const had = folder.names.get(name);
    folder.names.delete(name);
    if (had instanceof Watch) had.folder = undefined;
    if (!(had instanceof CachedName)) return;
    this.missing--;
    checkpoint.expire(had);
  }

  /** Takes back all that the kernel has on the strength of a watch. */
  end(watch: Watch): void {
    if (this.byId.get(watch.id) !== watch) return;
    this.invalidations.expireAttr(watch.id);
    if (watch.folder) this.expireName(watch.folder, watch.name);
    if (watch instanceof FolderWatch) {
      this.changedFolders.add(watch.id);
      for (const name of watch.names.keys()) this.expireName(watch, name);
    }
    this.remove(watch);
    this.inodes.ended(watch.id);
  }

  /** Ends all but the `kept` oldest, which include the folders above them. */
  async endAll(kept = 0): Promise<void> {
    for (const [index, watch] of [...this.byId.values()].slice(kept).entries()) {
      this.end(watch);
      if (index % PER_TURN === PER_TURN - 1) await nextTurn();
    }
    this.tellOfFolders();
  }

  /** Starts afresh, with its whole share of watches. */
  async renew(): Promise<void> {
    await this.endAll();
    if (this.inotify) this.most = shareOfWatches();
    this.shortfalls.clear();
  }

  /** For an inode that the kernel has forgotten, and so has no name of, and none in. */
  remove(watch: Watch): void {
    if (watch.folder) this.dropName(watch.folder, watch.name);
    if (watch instanceof FolderWatch) for (const name of watch.names.keys()) this.dropName(watch, name);
    this.inotify?.remove(watch.number);
    this.opened.delete(watch);
    this.byId.delete(watch.id);
    this.byNumber.delete(watch.number);
  }

  /** Acts on every event so far. */
  catchUp(): void {
    this.inotify?.drain((number, mask, name) => this.heard(number, mask, name));
    this.tellOfFolders();
  }

  close(): void {
    this.inotify?.close();
    this.mounts?.close();
    this.inotify = this.mounts = undefined;
    this.most = 0;
    this.opened.clear();
  }

  /** It fails while the user has too many instances of inotify. */
  private start(): Inotify | undefined {
    const { source } = this;
    if (source === undefined) return undefined;
    return attempt(() => {
      this.mounts ??= watchMounts(Buffer.from(source).toString('latin1'), () => void this.endAll());
      this.most = shareOfWatches();
      return (this.inotify = new Inotify(() => this.catchUp()));
    });
  }

  /** The user has no watches left, and other programs fail without them. */
  private giveBack(): void {
    this.shortfalls.add(NONE_LEFT);
    this.most = Math.ceil(this.size / 2);
    setImmediate(() => void this.endAll(this.most));
  }

  private heard(number: number, mask: number, name: string): void {
    if (mask & IN.Q_OVERFLOW) {
      this.shortfalls.add('the queue of events has overflowed');
      return void this.endAll();
    }
    const watch = this.byNumber.get(number);
    if (watch instanceof FolderWatch && mask & ON_NAMES) {
      const child = watch.names.get(name);
      watch.isListed = false;
      this.changedFolders.add(watch.id);
      // A removed folder raises no event of its own while anyone is in it.
      if (child instanceof Watch) this.end(child);
      else if (child) this.expireName(watch, name);
    } else if (watch && mask === IN.OPEN && this.opened.size < MOST_OPENED) {
      this.opened.add(watch);
      this.rechecking ??= setTimeout(() => void this.recheck(), RECHECK_MS).unref();
    } else if (watch && name === '') this.end(watch);
  }

  private tellOfFolders(): void {
    for (const id of this.changedFolders) {
      this.invalidations.expireAttr(id);
      this.inodes.listingChanged(id);
    }
    this.changedFolders.clear();
  }

  private async recheck(): Promise<void> {
    for (const [index, watch] of [...this.opened].entries()) {
      if (this.opened.has(watch)) this.check(watch);
      if (index % PER_TURN === PER_TURN - 1) await nextTurn();
    }
    this.rechecking = this.opened.size > 0 ? this.rechecking?.refresh() : undefined;
  }

  private check(watch: Watch): void {
    // This opens the file too, and covers every open up to its own.
    const found = this.inodes.nodeOf(watch.id)?.watchFile?.(() => (this.catchUp(), this.opened.delete(watch)));
    if (typeof found !== 'object') this.end(watch);
    // A read raises no event, and may have moved the access time.
    else if (now() - found.atime < 2n * RESTING) this.invalidations.expireAttr(watch.id);
  }

  private expireName(folder: FolderWatch, name: string): void {
    this.invalidations.expireName(folder.id, name);
    this.dropName(folder, name);
  }
}
