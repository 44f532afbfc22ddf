import type { Stat } from '../sys/disk.js';
import { checkpoint } from '../vfs/checkpoint.js';
import type { Inode } from './inode.js';

const DEVICE_SHIFT = 52n;
const SMALL = 1n << 31n;

/**
 * Finds the Inode for a `stat`, so that all names of a file share one. It holds them weakly: an
 * Inode lives while the kernel caches it, it is open, or it is the folder of one that lives.
 */
export class InodeTable {
  private readonly inodes = new Map<number | bigint, WeakRef<Inode>>();
  private readonly devices = new Map<number, bigint>();
  /** Each addition looks at four more entries, and drops them if their Inodes have gone. */
  private sweep = this.inodes.entries();

  toRecord() {
    return ['devices', [...this.devices.keys()]] as const;
  }

  /** The mount is one device, so the files of further devices under the source get their own numbers. */
  numberOf({ dev, ino }: { dev: number; ino: bigint }): bigint {
    let mark = this.devices.get(dev);
    if (mark === undefined) {
      this.devices.set(dev, (mark = BigInt(this.devices.size) << DEVICE_SHIFT));
      checkpoint.keep(this);
    }
    return mark === 0n ? ino : ino ^ mark;
  }

  find(stat: Stat | undefined): Inode | undefined {
    const inode = stat && this.inodes.get(this.keyOf(stat))?.deref();
    return stat && inode?.is(stat) ? inode : undefined;
  }

  add(inode: Inode): void {
    this.inodes.set(this.keyOf(inode), new WeakRef(inode));
    for (let step = 0; step < 4; step++) {
      const next = this.sweep.next();
      if (next.done) this.sweep = this.inodes.entries();
      else if (!next.value[1].deref()) this.inodes.delete(next.value[0]);
    }
  }

  remove(inode: Inode): void {
    const key = this.keyOf(inode);
    if (this.inodes.get(key)?.deref() === inode) this.inodes.delete(key);
  }

  /** A small number takes no memory of its own. */
  private keyOf(file: Pick<Stat, 'dev' | 'ino'>): number | bigint {
    const number = this.numberOf(file);
    return number < SMALL ? Number(number) : number;
  }
}
