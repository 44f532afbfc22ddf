/**
 * Events for inotify.
 *
 * The kernel raises an event on the inode that a call went through, and FUSE has no way to ask for one.
 * But a file can have several inodes, and a commit comes after the call that caused it. So the helper
 * process makes calls that raise the missing events, and these are answered without doing anything.
 */
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { helper } from '../../sys/linux/helper.js';
import { newAttr } from '../../vfs/attr.js';
import { CACHE_NOTHING, type Handle, type Node } from '../../vfs/types.js';
import type { KernelInode } from './inode.js';

/** Changes within this time make one event. It also lets the kernel forget the inodes that nobody watches. */
const GATHER_MS = 25;

export class Watchers {
  /** A folder at the top that only the helper finds. It has every inode, under its number. */
  readonly doorName = `.livefs-events-${randomBytes(8).toString('hex')}`;
  readonly doorAttr = newAttr(constants.S_IFDIR | 0o500);
  readonly door: Node = { caching: CACHE_NOTHING, getattr: () => this.doorAttr };
  /** Versions that were looked up while they were being replaced, perhaps because of an event that came too early. */
  readonly seenTooEarly = new WeakSet<Node>();
  /** Inodes and paths, and whether each was also closed. */
  private readonly due = new Map<KernelInode | string, boolean>();
  private timer?: NodeJS.Timeout;
  private stopped = false;

  constructor(private readonly mountpoint: string) {}

  /** What the helper gets when it opens a file. */
  newHandle(): Handle {
    return { node: this.door, io: 'direct', path: () => '', attr: () => this.doorAttr, release: () => undefined };
  }

  /** Only an inode that has been found by its name can be watched. */
  tell(target: KernelInode | string, closed: boolean): void {
    if (this.stopped || (typeof target !== 'string' && !target.named)) return;
    this.due.set(target, closed || (this.due.get(target) ?? false));
    this.timer ??= setTimeout(() => void this.raise(), GATHER_MS).unref();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
    helper.dismiss();
  }

  private async raise(): Promise<void> {
    const targets = [...this.due].flatMap(([target, closed]) => {
      if (typeof target === 'string') return { path: target, closed };
      return target.lookups > 0 ? { path: `${this.doorName}/${target.id}`, closed } : [];
    });
    this.due.clear();
    if (targets.length > 0) await helper.run('raiseEvents', this.mountpoint, this.doorName, targets);
    this.timer = this.due.size > 0 && !this.stopped ? this.timer?.refresh() : undefined;
  }
}
