import fs from 'node:fs';
import { truncation } from '../change/change.js';
import { closing } from '../source/closing.js';
import type { Stat } from '../sys/disk.js';
import {
  closeNow,
  closeSoon,
  fdatasync,
  fsync,
  LARGE_FILE,
  positionOf,
  repoint,
  seekToEnd,
  sizeOf,
} from '../sys/io.js';
import { seesIntoProcesses } from '../sys/process.js';
import { MADE_UP_INODES, withSize } from '../vfs/attr.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { fail } from '../vfs/errors.js';
import { appends, reads, writes } from '../vfs/flags.js';
import { after, resuming } from '../vfs/later.js';
import type { RecordKind } from '../vfs/records.js';
import type { Attr, Caller, IoMode, Later, LockRequest, Node, Transfer } from '../vfs/types.js';
import type { Admitted } from './admit.js';
import { BaseHandle } from './base-handle.js';
import { EndWrite, hasBegun } from './end-write.js';
import type { Descriptor } from './listener.js';
import type { LiveFile } from './live-file.js';
import { dropSetId, SET_ID } from './set-id.js';
import type { Tail } from './tail.js';

/** From this size on a write leaves the serving thread, which the kernel might hold up to let the disk catch up. */
export const LARGE_WRITE = 128 << 10;
/** A small file cannot grow in this time by so much that freeing it would take long. */
const STAYS_SMALL_MS = 10;
const SYNC_FLAGS = fs.constants.O_SYNC | fs.constants.O_DSYNC;

/**
 * What a rewrite means for the handle.
 * - `reader`: it keeps the version it opened.
 * - `appender` and `follower`: it carries on in the new version.
 * - `writer`: it writes at offsets, so the new content is copied into its file.
 */
export type Role = 'reader' | 'appender' | 'follower' | 'writer';

/** A view of the file as it stood when a rewrite began. It needs a node of its own, having its own size. */
export interface Freeze {
  readonly node: Node;
  size?: number;
}

/** An open of the source file itself. */
export class FileHandle extends BaseHandle implements Descriptor {
  readonly role: Role;
  readonly fd: number;
  current = true;
  passthrough = false;
  @recorded accessor tail: Tail | undefined;
  found?: Attr;
  private readonly version: Node;
  private smallUntil = -Infinity;
  /** A file of /proc, sysfs or another livefs below the source: its size says nothing. */
  private readonly madeUp: boolean;
  /** Files that it has moved away from while locks were held or awaited there. */
  private formerFiles?: Set<LiveFile>;

  constructor(
    { file, flags, claim, fd }: Admitted,
    readonly freeze?: Freeze,
    follows = false,
  ) {
    super(file, flags, claim);
    this.fd = fd;
    if (writes(flags)) this.role = appends(flags) ? 'appender' : 'writer';
    else this.role = follows ? 'follower' : 'reader';
    this.version = freeze?.node ?? file.inode.node;
    const { inode, source } = file;
    const below = this.role === 'reader' && inode.dev !== source.root.dev;
    this.madeUp = below && (inode.ino >= MADE_UP_INODES || source.disk.ref(fd).stat().blocks === 0);
    this.enter(file, 1);
  }

  /** A kind that knows more adds its own fields. */
  toRecord() {
    const { file, flags, claim, fd, freeze, version, role, mandatory, tail, onRelease } = this;
    const [kind, more] = this.kindAndMore();
    return [
      kind,
      file.inode,
      flags,
      claim,
      fd,
      freeze,
      version,
      role === 'follower',
      mandatory,
      tail,
      onRelease,
      more,
    ] as const;
  }

  get node(): Node {
    return this.role === 'reader' ? this.version : this.file.inode.node;
  }

  /** Those who took turns on a file go on doing so, until a moment comes when none of them has a lock there. */
  override get lockedFile(): LiveFile {
    if (!this.formerFiles?.size) return this.file;
    const files = [this.file, ...this.formerFiles];
    const own = files.find(({ lockState }) => lockState?.involves(this));
    return own ?? files.findLast(({ lockState }) => lockState?.inUse) ?? this.file;
  }

  get io(): IoMode {
    return this.role === 'appender' || this.mandatory || this.madeUp ? 'direct' : 'shared';
  }

  /**
   * A descriptor that the kernel has cannot be taken back. A file with several names is rewritten
   * by copying back, and its readers must then be moved to a copy of the old content.
   */
  get backing(): number | undefined {
    const { mode, nlink } = this.file.inode;
    const keepsOld = nlink > 1 && (mode & 0o222) !== 0;
    if (this.role !== 'writer') return this.freeze || keepsOld ? undefined : this.fd;
    // See rewrite/last-close.ts.
    const racesCommits = !seesIntoProcesses() && !(this.flags & fs.constants.O_EXCL);
    return keepsOld || mode & SET_ID || racesCommits ? undefined : this.fd;
  }

  /** Takes what its open has seen, which saves looking again for the driver, and at a quick close. */
  saw(stat: Stat): void {
    this.found = this.file.source.attrOf(stat);
    if (stat.blocks * 512 <= LARGE_FILE) this.smallUntil = performance.now() + STAYS_SMALL_MS;
  }

  attr(caller?: Caller): Attr {
    const { source } = this.file;
    const attr = source.attrOf(source.disk.ref(this.fd).stat());
    const limit = this.freeze?.size ?? (caller && this.file.tailOf(caller)?.takeCut());
    return limit !== undefined && limit < attr.size ? withSize(attr, limit) : attr;
  }

  settled(): Later<void> {
    return this.role === 'reader' ? undefined : this.file.settled();
  }

  override read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    const limit = this.freeze?.size ?? Infinity;
    return offset >= limit ? Buffer.alloc(0) : super.read(Math.min(size, limit - offset), offset, transfer);
  }

  write(data: Buffer, offset: number, transfer: Transfer): Later<number> {
    const { caller } = transfer;
    if (hasBegun(caller)) return this.synced(this.writeAtEnd(caller.noted as EndWrite, data, transfer), transfer);
    const write = (): Later<number> =>
      this.file.appendsPaused ? resuming(this.file.appendsPaused, write) : this.writeNow(data, offset, transfer);
    return this.synced(this.role === 'writer' && this.file.busy ? this.file.inTurn(write) : write(), transfer);
  }

  async fsync(dataOnly: boolean): Promise<void> {
    await this.file.settled();
    await (dataOnly ? fdatasync(this.fd) : fsync(this.fd));
    await this.file.source.syncs.flush(this.file.inode.dev);
  }

  resize(size: number, caller: Caller): Later<void> {
    const { files, inode } = this.file;
    return this.file.inTurn(() =>
      files.changes.apply({ ...truncation(inode, this.fd, size, caller, 'truncate'), handle: this }),
    );
  }

  allocate(mode: number, offset: number, length: number, author: Caller): Later<void> {
    const { files, inode } = this.file;
    return files.changes.apply({ kind: 'allocate', inode, author, fd: this.fd, handle: this, mode, offset, length });
  }

  seek(offset: number, to: 'data' | 'hole'): number {
    const { size } = this.attr();
    const found =
      offset < size ? (this.file.source.disk.seek?.(this.fd, offset, to) ?? (to === 'data' ? offset : size)) : size;
    return offset >= size || (to === 'data' && found >= size) ? fail('ENXIO') : Math.min(found, size);
  }

  /** Whoever waits for a lock before reading wants what the last holder left, not what was there at the open. */
  override lock(request: LockRequest, wait: boolean, caller: Caller): Later<void> {
    this.leaveFormerFiles(false);
    return after(super.lock(request, wait, caller), () => {
      const { file, freeze } = this;
      if (!freeze || request.type === 'unlock' || (this.current && file.unsettled)) return;
      closing(file.open(fs.constants.O_RDONLY), (fd) => repoint(this.fd, fd));
      this.current = true;
      this.freezeAt(undefined);
    });
  }

  override flush(caller: Caller, owner?: bigint): Later<void> {
    if (owner !== undefined) for (const former of this.formerFiles ?? []) former.lockState?.fcntl.unlock(owner);
    return super.flush(caller, owner);
  }

  /** Goes on in the file that `fd` has open, unless that file's share modes are against it. Its locks stay behind. */
  moveTo(file: LiveFile, fd: number): boolean {
    const former = this.file;
    if (!file.shares.tryClaim(this.claim)) return false;
    repoint(this.fd, fd);
    former.shares.release(this.claim);
    this.enter(former, -1);
    this.enter((this.file = file), 1);
    file.hold();
    if (this.formerFiles?.has(former)) former.letGo();
    (this.formerFiles ??= new Set()).add(former);
    this.leaveFormerFiles(false);
    return true;
  }

  /** For a later server, which finds its locks by their files. */
  keepsLocksOn(file: LiveFile): void {
    if (file === this.file || this.formerFiles?.has(file)) return;
    file.hold();
    (this.formerFiles ??= new Set()).add(file);
  }

  /** With no size, it sees the file grow again. */
  freezeAt(size: number | undefined): void {
    if (!this.freeze || this.freeze.size === size) return;
    this.freeze.size = size;
    checkpoint.changed(this);
  }

  override release(): void {
    const { file } = this;
    if (this.tail) file.listeners.delete(this.tail);
    this.enter(file, -1);
    this.leaveFormerFiles(true);
    checkpoint.close(this.fd, performance.now() < this.smallUntil ? closeNow : closeSoon);
    super.release();
  }

  /** True when it may change bytes anywhere at any time, unlike a program's redirected output. */
  get writesAnywhere(): boolean {
    return (
      this.role === 'writer' && (reads(this.flags) || !(this.flags & (fs.constants.O_TRUNC | fs.constants.O_EXCL)))
    );
  }

  protected kindAndMore(): [kind: RecordKind, more?: unknown] {
    return ['file handle'];
  }

  /** Hears of each of its appends, before anything else can happen to the file. */
  protected appended?(offset: number, data: Buffer, transfer: Transfer): void;

  /** Only for cached writes does the kernel follow O_SYNC with an fsync of its own. */
  protected synced(written: Later<number>, transfer: Transfer): Later<number> {
    if (this.io === 'shared' || !(transfer.flags & SYNC_FLAGS)) return written;
    return after(written, (count) => this.fsync(false).then(() => count));
  }

  private enter(file: LiveFile, step: 1 | -1): void {
    if (step > 0) file.handles.add(this);
    else file.handles.delete(this);
    if (this.role === 'appender') file.appenders += step;
  }

  private leaveFormerFiles(unlock: boolean): void {
    for (const former of this.formerFiles ?? []) {
      if (unlock) former.lockState?.unlockHandle(this);
      if (!unlock && former.lockState?.inUse) continue;
      this.formerFiles?.delete(former);
      former.letGo();
    }
  }

  private writeAtEnd(write: EndWrite, data: Buffer, transfer: Transfer): number {
    if (write.complete) return write.written;
    const count = write.run(this.spaceFor(transfer), data);
    const offset = this.role === 'writer' ? write.start : positionOf(this.fd) - count;
    if (appends(transfer.flags)) this.appended?.(offset, data.subarray(0, count), transfer);
    return count;
  }

  /** One that `interleaves` was not asked to go to the end of the file, and `offset` is that end. */
  protected writeNow(data: Buffer, offset: number, transfer: Transfer, interleaves = false): Later<number> {
    const { file } = this;
    const atEnd = appends(transfer.flags) && !transfer.paging;
    if (atEnd && (this.role === 'writer' || this.mandatory || file.unsettled)) {
      offset = sizeOf(this.fd);
      for (const listener of file.listeners) listener.appending?.(offset);
    }
    this.enforceLocks({ type: 'write', offset, length: data.length }, transfer);
    dropSetId(file, this.fd, transfer.caller);
    const space = this.spaceFor(transfer);
    // Appends stay on this thread, so none is ever under way when a commit looks at the end of the file.
    if (atEnd || interleaves) {
      const appending = this.role !== 'writer';
      const write = new EndWrite(this.fd, appending, appending && checkpoint.enabled ? seekToEnd(this.fd) : offset);
      transfer.caller.note?.(write);
      return this.writeAtEnd(write, data, transfer);
    }
    if (this.role === 'writer')
      return data.length < LARGE_WRITE
        ? space.run(() => fs.writeSync(this.fd, data, 0, data.length, offset))
        : space.write(this.fd, data, offset);
    // Our descriptor appends whatever the offset, and the program has turned that off or uses mmap.
    file.inode.generation++;
    return closing(file.open(fs.constants.O_WRONLY), (fd) =>
      space.run(() => fs.writeSync(fd, data, 0, data.length, offset)),
    );
  }
}
