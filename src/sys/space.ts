/** Taking disk space: as the server, or within the limits that root's reserve and quotas set for a caller. */
import type { Disk, Identity } from './disk.js';
import { writeOffThread } from './io.js';
import { withinLimitsOf } from './linux/identity.js';
import { runLimited } from './linux/limited-threads.js';
import { makeRoom } from './room.js';

/** The most that one request writes. */
const LARGEST_WRITE = 1 << 20;
/** With any flag of `fallocate` but these, it takes no space. */
const [KEEP_SIZE, ZERO_RANGE] = [0x1, 0x10];

export class Space {
  private readonly who?: Identity;

  /** Without `who`, or for root, the limits are the server's own. */
  constructor(
    private readonly disk: Pick<Disk, 'allocate' | 'ref'>,
    who?: Identity,
  ) {
    if (who && who.uid !== 0) this.who = { uid: who.uid, gid: who.gid, pid: who.pid };
  }

  get isLimited(): boolean {
    return this.who !== undefined;
  }

  /** Runs calls on descriptors, which must not wait. */
  run<T>(action: () => T): T {
    makeRoom(LARGEST_WRITE);
    return withinLimitsOf(this.who, action);
  }

  /** Writes off this thread, and gives the count. */
  write(fd: number, data: Buffer, offset: number): Promise<number> {
    const { who } = this;
    makeRoom(data.length);
    return who ? runLimited({ who, fd, offset, data: new Uint8Array(data) }) : writeOffThread(fd, data, offset);
  }

  /** Writes all of `data`, or throws. */
  async writeAll(fd: number, data: Buffer, offset: number): Promise<void> {
    for (let done = 0; done < data.length;) done += await this.write(fd, data.subarray(done), offset + done);
  }

  /** Undefined where the disk has no such call. */
  allocate(fd: number, mode: number, offset: number, length: number): Promise<void> | undefined {
    const { who, disk } = this;
    if (!(mode & ~(KEEP_SIZE | ZERO_RANGE))) makeRoom(length, { file: disk.ref(fd), offset });
    if (!who || !disk.allocate) return disk.allocate?.(fd, mode, offset, length);
    return runLimited({ who, fd, mode, offset, length }).then(() => undefined);
  }
}
