/**
 * Small files that have long been at rest are read from the kernel's cache, and are not given to it as backing files.
 * That saves two ioctls and a GETATTR at each open. But a map of such a file does not share the source's pages, so once
 * its watch has ended, it is looked at regularly for as long as it stays open.
 */
import fs from 'node:fs';
import { isOpenForWriting } from '../../../sys/linux/locks.js';
import { now } from '../../../vfs/attr.js';
import { attempt } from '../../../vfs/errors.js';
import type { Attr } from '../../../vfs/types.js';
import type { KernelInode } from '../inode.js';
import type { Wire } from '../wire.js';

const SMALL = 128 << 10;
/** In nanoseconds. A file that has changed since is likely to change again. */
const AT_REST = 5_000_000_000n;
const LOOK_MS = 500;

export const suitsPageCache = ({ size, ctime }: Attr): boolean => size <= SMALL && now() - ctime > AT_REST;

export class UnwatchedPages {
  /** With the ctime that each had at the last look, unless it could be written to then. */
  private readonly inodes = new Map<KernelInode, bigint | undefined>();
  private timer?: NodeJS.Timeout;

  constructor(private readonly wire: Wire) {}

  /** For an inode whose file may have changed, or may do so from now on, with no word of it. */
  add(inode: KernelInode): void {
    inode.pagesCtime = undefined;
    if (!inode.use?.forwentBacking) return;
    this.inodes.set(inode, undefined);
    this.timer ??= setInterval(() => this.look(), LOOK_MS).unref();
  }

  private look(): void {
    for (const [inode, before] of this.inodes) {
      const handles = inode.use?.forwentBacking ? [...(inode.handles ?? [])] : [];
      const fd = handles.find(({ backing }) => backing !== undefined)?.backing;
      const ctime = fd === undefined ? undefined : attempt(() => ctimeAtRest(fd));
      if (handles.length === 0) this.inodes.delete(inode);
      else this.inodes.set(inode, ctime);
      if (handles.length > 0 && (ctime === undefined || ctime !== before)) void this.wire.dropPages(inode.id);
    }
    if (this.inodes.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}

const ctimeAtRest = (fd: number) =>
  isOpenForWriting(fd) === false ? fs.fstatSync(fd, { bigint: true }).ctimeNs : undefined;
