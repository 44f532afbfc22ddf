/**
 * The tree that is passed through, and the one way from an Inode to the thing itself.
 *
 * No descriptor is kept for an Inode that is not in use. A call walks down from the top, following no symlink,
 * and checks that it arrived at the same inode; only the last step is taken with the caller's rights.
 * So whatever is renamed or planted in the source, a call acts on the file that the kernel checked.
 */
import { closeSync, constants, realpathSync } from 'node:fs';
import { beneath } from '../sys/covered.js';
import type { Disk, FileRef, Folder, Identity, Stat } from '../sys/disk.js';
import { makeRoom } from '../sys/room.js';
import { Space } from '../sys/space.js';
import { SERVER } from '../vfs/attr.js';
import { attempt, codeOf, fail } from '../vfs/errors.js';
import { isFolder } from '../vfs/flags.js';
import type { Attr, Entry, Node } from '../vfs/types.js';
import { Births } from './births.js';
import { closingOnFailure } from './closing.js';
import { FolderSyncs } from './folder-syncs.js';
import { shownCtime } from './folder-times.js';
import { InodeTable } from './inode-table.js';
import { Inode, pathOf, type Link } from './inode.js';
import { RecentFolders } from './recent-folders.js';

export type Opened = [fd: number, stat: Stat];

/** Errors that mean a path no longer leads where it did. */
const MOVED = ['ENOENT', 'ENOTDIR', 'ELOOP', 'ESTALE', 'ENXIO', 'EISDIR'] as const;

/** What a new file or folder takes of the disk, roughly. */
const NEW_NAME = 4096;

export const statAt = ({ parent, name }: Link): Stat | undefined =>
  attempt(() => parent.source.at(parent, (folder) => folder.statOf(name)));

export class Source {
  readonly root: Inode;
  readonly table = new InodeTable();
  readonly syncs = new FolderSyncs();
  readonly births = new Births();
  private readonly recent = new RecentFolders();
  private top: Folder;

  constructor(
    private readonly path: string,
    readonly disk: Disk,
    /** Whether each caller has its own rights. */
    private readonly impersonate: boolean,
    /** Makes a node. A regular file gets a further one for each version of its content. */
    readonly newVersion: (inode: Inode) => Node,
  ) {
    this.top = disk.top(beneath(path));
    this.root = this.newInode(this.top.stat());
  }

  as<T>(who: Identity, action: () => T): T {
    // The server's own user may have fewer capabilities than the server.
    return this.impersonate || who.uid === SERVER.uid ? this.disk.actAs(who, action) : action();
  }

  /** The disk space that `who` may take. */
  spaceOf(who: Identity): Space {
    return new Space(this.disk, this.impersonate ? who : undefined);
  }

  attrOf(stat: Stat): Attr {
    const ino = this.table.numberOf(stat);
    const ctime = shownCtime(stat);
    return ino === stat.ino && ctime === stat.ctime ? stat : { ...stat, ino, ctime };
  }

  /** Notes that `name` in `parent` is the file that `stat` describes. */
  adopt(parent: Inode, name: string, stat: Stat): Inode {
    const inode = this.table.find(stat) ?? this.newInode(stat);
    if (isFolder(stat.mode) && parent.isWithin(inode)) fail('ELOOP');
    inode.become(stat);
    inode.addLink(parent, name, isFolder(stat.mode) || stat.nlink === 1);
    return inode;
  }

  entry(parent: Inode, name: string, stat: Stat): Entry {
    return this.entryOf(this.adopt(parent, name, stat), stat);
  }

  entryOf(inode: Inode, stat: Stat): Entry {
    return { node: inode.holder?.incoming ?? inode.node, attr: this.attrOf(stat) };
  }

  /** Notes that a name was removed through the mount. `stat` is from just before. */
  unlinked(parent: Inode, name: string, stat: Stat | undefined): void {
    const inode = this.table.find(stat);
    if (!stat || !inode) return;
    inode.removeLink(parent, name);
    inode.nlink = isFolder(stat.mode) ? 0 : stat.nlink - 1;
    if (inode.links.length === 0)
      [inode.lastStat, inode.formerLink] = [
        { ...stat, nlink: inode.nlink },
        { parent, name },
      ];
    if (inode.nlink === 0) this.table.remove(inode);
  }

  /** Runs `action` on the thing itself. Fails with ESTALE when it cannot be found any more. */
  at<T>(inode: Inode, action: (ref: Folder, stat: Stat) => T, entering = false): T {
    const [ref, stat] = this.reach(inode, entering);
    try {
      inode.mode = stat.mode;
      return action(ref, stat);
    } finally {
      ref.close();
    }
  }

  /** Runs `action` inside a folder, with the caller's rights. Only this triggers the folder's automount. */
  inFolder<T>(folder: Inode, who: Identity, action: (folder: Folder) => T): T {
    // This is where new names are made.
    makeRoom(NEW_NAME);
    return this.at(folder, (ref) => this.as(who, () => action(ref)), true);
  }

  stat(inode: Inode): Stat {
    return this.at(inode, (_, stat) => stat);
  }

  statOrLast(inode: Inode): Stat {
    return attempt(() => this.stat(inode)) ?? inode.lastStat ?? fail('ESTALE');
  }

  /** Like `at`, for those who need no `stat`. */
  on<T>(inode: Inode, action: (ref: FileRef) => T): T {
    const held = this.held(inode);
    return held ? action(held) : this.at(inode, action);
  }

  /**
   * Runs `look` in a folder with the caller's rights. The folder may have just been moved, so `look` must
   * change nothing. Other users but root get no such short cut: the move may have been meant to shut them out.
   */
  lookInto<T>(folder: Inode, who: Identity, look: (folder: Folder) => T): T {
    if (this.impersonate && who.uid !== 0) return this.inFolder(folder, who, look);
    const recent = this.recent.get(folder, () => this.reach(folder, true)[0]);
    return this.as(who, () => look(recent));
  }

  /** Of a folder that was looked into a moment ago. The kernel asks for this after each change in it. */
  statOfRecent(folder: Inode): Stat | undefined {
    const stat = attempt(() => this.recent.find(folder)?.stat());
    if (!stat?.nlink || !folder.is(stat)) return undefined;
    folder.mode = stat.mode;
    return stat;
  }

  /** The first of its names that still leads to it. */
  linkOf(inode: Inode): Link | undefined {
    return inode.links.find((link) => this.leadsTo(link, inode));
  }

  leadsTo(link: Link, inode: Inode): boolean {
    const stat = statAt(link);
    return stat !== undefined && inode.is(stat);
  }

  /** Opens a regular file by name with the caller's rights. Gives undefined when no name leads to it. */
  openByName(inode: Inode, flags: number, who: Identity): Opened | undefined {
    for (const link of inode.links) {
      const opened = this.openLink(link, flags, who, (stat) => inode.is(stat));
      if (!opened) continue;
      inode.become(opened[1]);
      return opened;
    }
    return undefined;
  }

  /** Opens what has the name now, with the caller's rights, and keeps it if it is `wanted`. */
  openLink({ parent, name }: Link, flags: number, who: Identity, wanted: (stat: Stat) => boolean): Opened | undefined {
    // If a pipe has taken the name, opening it must not block.
    const open = (folder: Folder) => folder.open(name, flags | constants.O_NONBLOCK);
    const fd = attempt(() => this.lookInto(parent, who, open), MOVED);
    if (fd === undefined) return undefined;
    const stat = closingOnFailure(fd, () => attempt(() => this.disk.ref(fd).stat()));
    if (stat && wanted(stat)) return [fd, stat];
    closeSync(fd);
    return undefined;
  }

  /** Opens a regular file for livefs's own work, on behalf of someone whose right was checked at their open. */
  openAsServer(inode: Inode, flags: number): number {
    return this.at(inode, (ref, stat) => reopenAsOwner(ref, stat, flags));
  }

  private newInode(stat: Stat): Inode {
    const inode = new Inode(this, stat);
    inode.node = this.newVersion(inode);
    this.table.add(inode);
    return inode;
  }

  private held(inode: Inode): FileRef | undefined {
    const fd = this.disk.worksByDescriptor ? inode.holder?.descriptor() : undefined;
    return fd === undefined ? undefined : this.disk.ref(fd);
  }

  private reach(inode: Inode, entering: boolean): [Folder, Stat] {
    if (inode === this.root) return this.reachTop();
    const open = inode.holder?.descriptor();
    for (const link of this.held(inode) ? [] : inode.links) {
      const go = () => this.disk.reach(this.top, pathOf(link), entering);
      const ref = open === undefined ? attempt(go, MOVED) : attempt(go);
      const stat = ref && this.statIfSame(ref, inode, link);
      if (stat) return [ref, stat];
    }
    // Only regular files are ever open, and nobody asks those what only a folder can answer.
    const ref = this.disk.ref(open ?? fail(inode.nlink === 0 ? 'ENOENT' : 'ESTALE')) as Folder;
    return [ref, ref.stat()];
  }

  /** Closes `ref` unless it is the inode. */
  private statIfSame(ref: FileRef, inode: Inode, link: Link): Stat | undefined {
    let same: Stat | undefined;
    try {
      const stat = attempt(() => ref.stat());
      return (same = stat && (inode.is(stat) || this.followMount(inode, link, stat)) ? stat : undefined);
    } finally {
      if (!same) ref.close();
    }
  }

  /** A folder that a filesystem has been mounted on stands for that from now on: a caller may be in it already. */
  private followMount(inode: Inode, link: Link, stat: Stat): boolean {
    if (!isFolder(inode.mode) || !isFolder(stat.mode) || stat.dev === inode.dev || stat.dev === link.parent.dev)
      return false;
    const named = statAt(link);
    if (named?.dev !== stat.dev || named.ino !== stat.ino) return false;
    this.table.remove(inode);
    inode.become(stat);
    this.table.add(inode);
    return true;
  }

  /** A source that was removed and made again is taken up again, unless a symlink now leads there. */
  private reachTop(): [Folder, Stat] {
    let stat = this.top.stat();
    const { path } = this;
    if (stat.nlink === 0 && beneath(path) === path && attempt(() => realpathSync.native(path)) === path) {
      const removed = this.top;
      this.top = this.disk.top(path);
      this.recent.clear();
      removed.close();
      this.root.become((stat = this.top.stat()));
    }
    return [this.disk.reach(this.top, ''), stat];
  }
}

/** A descriptor outlives a chmod, so work on its behalf must too. An owner can always let itself in. */
export function reopenAsOwner(ref: FileRef, stat: Stat, flags: number): number {
  try {
    return ref.reopen(flags);
  } catch (error) {
    if (codeOf(error) !== 'EACCES' || stat.uid !== SERVER.uid) throw error;
  }
  ref.chmod((stat.mode & 0o7777) | 0o600);
  try {
    return ref.reopen(flags);
  } finally {
    ref.chmod(stat.mode & 0o7777);
  }
}
