import { withSize } from '../vfs/attr.js';
import { after } from '../vfs/later.js';
import { quotas } from '../vfs/quotas.js';
import { Bytes } from '../vfs/record-format.js';
import type { Attr, Caller, Handle, IoMode, Later, Readiness, Transfer } from '../vfs/types.js';
import type { ChangeCounter } from './change-counter.js';
import type { MemoryNode } from './folder.js';
import type { LogBuffer } from './log-buffer.js';

export interface MemoryFile extends MemoryNode {
  readonly changes: ChangeCounter;
  /** True if it never changes without saying so. */
  readonly announcesAll?: boolean;
  /** A stream has a log, and any other file gives snapshots. */
  readonly log?: LogBuffer;
  snapshot?(caller: Caller): Later<Buffer>;
  path(): string;
}

export interface Snapshots extends MemoryFile {
  /** The whole content now. The buffer is never changed afterwards. */
  snapshot(caller: Caller): Later<Buffer>;
}

/** A reader's own copy of a file. Reading the start again takes a new one, as in /proc. */
export class SnapshotHandle implements Handle {
  readonly io: IoMode = 'private';
  protected content: Buffer = Buffer.alloc(0);
  private recorded?: Bytes;
  private version = 0;
  private startReads = 0;
  private startReadsAllowed = 1;

  constructor(readonly node: Snapshots) {}

  /** Takes the first snapshot. */
  opened(caller: Caller): Later<this> {
    return after(this.renew(caller), () => this);
  }

  buffers(): Buffer[] {
    return [this.content];
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return withSize(this.node.getattr(), this.content.length);
  }

  /** `tail` measures the file, reads it backwards to the start, and reads it again from there: all one snapshot. */
  seekingEnd(caller: Caller): Later<void> {
    return after(this.startReads > 0 ? this.renew(caller) : undefined, () => void (this.startReadsAllowed = 2));
  }

  read(size: number, offset: number, { caller, paging }: Transfer): Later<Buffer> {
    const atStart = offset === 0 && !paging;
    return after(atStart && this.startReads >= this.startReadsAllowed ? this.renew(caller) : undefined, () => {
      if (atStart) this.startReads++;
      return this.content.subarray(offset, offset + size);
    });
  }

  poll(wake?: () => void): Readiness {
    this.node.changes.watch(this, wake);
    const changed = this.version !== this.node.changes.version;
    // Whoever is told of a change must get it with the next read from the start.
    if (changed) this.startReadsAllowed = 0;
    return { readable: true, changed };
  }

  release(): void {
    this.node.changes.unwatch(this);
  }

  progress(): unknown[] {
    if (this.recorded?.buffer !== this.content) this.recorded = new Bytes(this.content);
    return [this.recorded, this.startReads, this.startReadsAllowed];
  }

  /** The reader goes on in the snapshot that it had, and is told of a change if that is no longer the content. */
  resume(progress: unknown): void {
    const [{ buffer }, startReads, startReadsAllowed] = progress as [Bytes, number, number];
    if (!buffer.equals(this.content)) this.version = -1;
    [this.content, this.startReads, this.startReadsAllowed] = [buffer, startReads, startReadsAllowed];
  }

  private renew(caller: Caller): Later<void> {
    const { version } = this.node.changes;
    return after(this.node.snapshot(caller), (content) => {
      if (content !== this.content) quotas.memory.take(caller, content.length, () => this.path());
      [this.content, this.version, this.startReads, this.startReadsAllowed] = [content, version, 0, 1];
    });
  }
}
