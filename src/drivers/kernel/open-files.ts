/** Open handles: which inode each sits on, and how the kernel is told to treat it. */
import { nameOfThread } from '../../sys/process.js';
import { countUnseenWriter, isRoomShort } from '../../sys/room.js';
import type { Activity } from '../../vfs/activity.js';
import { CLOCK_TICK, now } from '../../vfs/attr.js';
import { without } from '../../vfs/busy-tables.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { fail } from '../../vfs/errors.js';
import { executes, reads, writes } from '../../vfs/flags.js';
import type { Attr, Caller, Handle, IoMode, Later, Node } from '../../vfs/types.js';
import type { Backing } from './backing.js';
import { Use, type KernelInode, type PageDrop } from './inode.js';
import type { KernelInodes } from './inodes.js';
import { OpenFile } from './open-file.js';
import { PageShadow } from './page-shadow.js';
import { FOPEN } from './protocol.js';
import type { Watchers } from './watchers.js';
import type { Wire } from './wire.js';

export interface OpenReply {
  readonly fh: number;
  readonly flags: number;
  readonly backingId: number;
}

/** Under direct I/O, a map still leads to the backing file. */
const writesUnseen = ({ inode, record: { flags }, uncached }: OpenFile) =>
  inode.backingId !== 0 && writes(flags) && (!uncached || reads(flags));

/**
 * `head` seeks back over what it has not printed, and complains if a regular file refuses. Only a descriptor that it has
 * opened for itself may seek: whoever shared one would wait for a blocked read to end, and no signal would free them.
 */
const seeksAtItsEnd = (opener?: Caller) => opener !== undefined && nameOfThread(opener.pid) === 'head';

export class OpenFiles {
  private byFh = new Map<number, OpenFile>();
  private writers = new Set<OpenFile>();
  lastFh = 0;

  constructor(
    private readonly inodes: KernelInodes,
    private readonly backing: Backing,
    private readonly wire: Wire,
    private readonly watchers: Watchers,
    private readonly activity: Activity,
  ) {}

  get(fh: number): OpenFile {
    return this.byFh.get(fh) ?? fail('EBADF');
  }

  /** Whether its file has a writer that the kernel would not count, being on another inode than a program would run from. */
  hasWriterBeside(inode: KernelInode): boolean {
    const { identity } = inode.node;
    const counted = inode.io === 'shared' ? inode : undefined;
    for (const writer of identity ? this.writers : [])
      if (writer.inode !== counted && writer.inode.node.identity === identity) return true;
    return false;
  }

  checkStandings(): void {
    for (const file of this.byFh.values()) file.checkStanding();
  }

  /** Puts a handle on an inode. The first one there decides how the inode is used. */
  attach(handle: Handle, inode: KernelInode, opener: Caller, io: IoMode = handle.io, cached = false): void {
    if (cached && io === 'shared' && !this.backing.off) inode.use ??= new Use(io, 0, opener.uid, undefined, true);
    inode.use ??= new Use(io, io === 'shared' ? this.backing.register(handle.backing, opener) : 0, opener.uid);
    (inode.use.handles ??= new Set()).add(handle);
  }

  detach(handle: Handle, inode: KernelInode): void {
    inode.handles?.delete(handle);
    if (inode.handles?.size !== 0) return;
    this.backing.unregister(inode.backingId);
    // Writes and truncation move the kernel's idea of the size.
    if (inode.io !== 'private') inode.toldSize = -1;
    inode.shadow?.end();
    inode.use = undefined;
    this.inodes.dropIfUnused(inode);
  }

  /** Numbers an attached handle. One that is not `atHome` must be kept away from the inode's cache. The helper's has no `opener`. */
  register(handle: Handle, inode: KernelInode, atHome: boolean, openFlags: number, opener?: Caller): OpenReply {
    const { found } = handle;
    if (found) handle.found = undefined;
    let flags = handle.flush ? 0 : FOPEN.NOFLUSH;
    // Once one open of an inode uses passthrough, all must say so. Direct I/O then overrides it.
    if (inode.backingId) flags |= FOPEN.PASSTHROUGH;
    if (handle.io === 'stream' && !seeksAtItsEnd(opener)) flags |= FOPEN.STREAM | FOPEN.NONSEEKABLE;
    // The kernel's own writes have the limits of the first opener, and nobody makes room for them.
    const wrongLimits =
      inode.backingId !== 0 && writes(openFlags) && (opener?.uid !== inode.use?.backingUser || isRoomShort());
    const uncached = handle.io === 'shared' && (!atHome || wrongLimits || handle.served === true);
    if (handle.io !== 'shared' || uncached) flags |= FOPEN.DIRECT_IO;
    if (atHome && handle.io === 'private') this.announceSize(inode, handle.attr().size, opener?.pid);
    if (atHome && handle.io === 'shared' && this.refresh(inode, found ?? handle.attr()) && !inode.backingId)
      flags |= FOPEN.KEEP_CACHE;
    if (inode.backingId && !(flags & FOPEN.DIRECT_IO)) handle.passthrough = true;
    if (reads(openFlags) && writes(openFlags)) {
      if (inode.backingId) inode.node.mayBeMapped = true;
      else if (inode.use) inode.use.shadow ??= new PageShadow(inode.io !== 'shared');
      checkpoint.changed(inode);
    }
    const record = opener && this.activity.opened(handle, openFlags, opener);
    this.add(new OpenFile(++this.lastFh, handle, inode, uncached, record, opener?.gid));
    return { fh: this.lastFh, flags, backingId: inode.backingId };
  }

  add(file: OpenFile): void {
    this.byFh.set(file.fh, file);
    if (writes(file.record.flags)) this.writers.add(file);
    if (writesUnseen(file)) countUnseenWriter(1);
    if (executes(file.record.flags) && file.inode.use) file.inode.use.executed = true;
    checkpoint.keep(file);
  }

  release(fh: number, abandoned = false): void {
    const file = this.get(fh);
    this.byFh = without(this.byFh, fh);
    if (writes(file.record.flags)) this.writers = without(this.writers, file);
    if (writesUnseen(file)) countUnseenWriter(-1);
    checkpoint.drop(file);
    this.abandon(file.handle, file.inode, abandoned);
  }

  abandon(handle: Handle, inode: KernelInode, abandoned = true): void {
    this.detach(handle, inode);
    this.activity.close(handle, abandoned);
  }

  abandonAll(): void {
    for (const fh of this.byFh.keys()) this.release(fh, true);
  }

  /** Has the kernel write back what programs changed through `mmap`. */
  async writeBackAll(): Promise<void> {
    const mapped = [...this.byFh.values()].filter(({ inode, record }) => !inode.backingId && writes(record.flags));
    for (const inode of new Set(mapped.map((file) => file.inode))) await this.wire.dropPages(inode.id);
  }

  /** Tells the file's other inodes of a change made through this one, which `appended` that many bytes. */
  changedThrough({ handle, inode }: OpenFile, appended = 0): void {
    for (const other of appended > 0 ? this.inodes.of(handle.node) : [])
      if (other !== inode) other.shadow?.appended(handle.attr().size - appended);
    this.changedBeside(inode, handle.node, 'modified');
  }

  changedBeside(inode: KernelInode, node: Node, event?: 'modified' | 'closed'): void {
    for (const other of this.inodes.of(node)) {
      if (other === inode) continue;
      if (event !== 'closed') this.wire.expireAttr(other.id);
      if (event) this.watchers.tell(other, event === 'closed');
    }
    for (const other of event ? this.inodes.earlierThan(node) : [])
      if (other !== inode) this.watchers.tell(other, event === 'closed');
  }

  /**
   * A program that has just taken a lock must see what the last holder wrote, on the source too. A drop that another
   * lock has begun will do, once it has ended. That of an open will not, since nothing tells when it has.
   */
  catchUp({ handle, inode }: OpenFile): Later<void> {
    const { use } = inode;
    if (use?.io !== 'shared') return undefined;
    const attr = handle.attr();
    this.refresh(inode, attr);
    if (inode.backingId) return undefined;
    if (!use.drop || (use.drop.refilled && use.drop.ctime !== attr.ctime)) {
      const drop: PageDrop = (use.drop = {});
      drop.underWay = this.wire.dropPages(inode.id).finally(() => (drop.underWay = undefined));
    }
    use.drop.ctime = inode.pagesCtime;
    return use.drop.underWay;
  }

  /**
   * Expires attributes that are out of date, and says whether the cached pages are still good.
   * Every invalidation voids the GETATTRs under way, and their reads then stop at the old size. So none is sent twice.
   */
  private refresh(inode: KernelInode, attr: Attr): boolean {
    if (inode.mayBeStale(attr)) {
      this.wire.expireAttr(inode.id);
      inode.expired();
    }
    const good = inode.pagesCtime === attr.ctime;
    inode.pagesCtime = good || now() - attr.ctime > CLOCK_TICK ? attr.ctime : undefined;
    return good;
  }

  /** sendfile and splice go by the inode's size even under direct I/O, and do not ask for it first. */
  private announceSize(inode: KernelInode, size: number, thread?: number): void {
    if (size === inode.toldSize) return;
    // This voids a reply with an older size that is still on its way, but costs the next open a GETATTR for its rights.
    const onItsWay = inode.toldTo !== undefined && (inode.toldTo === 0 || inode.toldTo !== thread);
    if (onItsWay || size < inode.toldSize || inode.toldSize < 0) this.wire.expireAttr(inode.id);
    inode.toldTo = undefined;
    if (size > 0) this.wire.growTo(inode.id, size);
    inode.toldSize = size;
  }
}
