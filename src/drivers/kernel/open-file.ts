import type { OpenRecord } from '../../vfs/activity.js';
import { checkpoint, recorded } from '../../vfs/checkpoint.js';
import { truncates } from '../../vfs/flags.js';
import { Bytes, isRecorded } from '../../vfs/record-format.js';
import type { Handle, IoMode } from '../../vfs/types.js';
import type { KernelInode } from './inode.js';

/** What it takes to open a handle again that is not `Recorded`. */
export interface Description {
  readonly path: string;
  readonly io: IoMode;
  readonly mode: number;
  readonly size: number;
  readonly mtime: bigint;
  readonly standing?: unknown;
}

const UNRECORDED = { uid: 0, pid: 0, flags: 0, since: 0, traffic: { opens: 0, read: 0, written: 0 } };

/** A handle under the number that the kernel knows it by. */
export class OpenFile {
  @recorded private accessor pollHandle: bigint | undefined;
  /** Marked by hand: it is what the last record had. */
  private recordedProgress?: unknown;
  @recorded accessor handle: Handle;
  @recorded accessor record: OpenRecord;
  @recorded accessor description: Description | undefined;

  constructor(
    readonly fh: number,
    handle: Handle,
    readonly inode: KernelInode,
    /** It has direct I/O, though its handle expects the cache. */
    readonly uncached: boolean,
    record: OpenRecord = UNRECORDED,
    /** The opener's. The helper's handle has none. */
    readonly gid?: number,
    description: Description | undefined = checkpoint.enabled && gid !== undefined ? describe(handle) : undefined,
  ) {
    this.handle = handle;
    this.record = record;
    this.description = description;
  }

  toRecord() {
    const { fh, handle, inode, uncached, record, gid, pollHandle, description } = this;
    const opener = [record.uid, gid, record.pid, record.flags, record.since, record.used] as const;
    const progress = (this.recordedProgress = description && handle.progress?.());
    // A description that was taken over has the progress of that time, which must not win.
    const state = description && Object.assign({}, description, { progress });
    const saved = isRecorded(handle) ? (handle as Handle) : undefined;
    return ['open file', fh, saved, inode, uncached, opener, handle.passthrough, pollHandle, state] as const;
  }

  /** A write or a close shows that the program did get its descriptor. */
  use(): void {
    if (this.record.used) return;
    this.record.used = true;
    if (truncates(this.record.flags)) checkpoint.changed(this);
  }

  /** Its file may have been renamed or removed. */
  checkStanding(): void {
    const { description, handle } = this;
    if (description?.standing === undefined || !handle.node.standing) return;
    if (description.standing === handle.node.standing() && description.path === handle.path()) return;
    this.description = describe(handle);
  }

  progressed(): void {
    if (!this.description || !this.handle.progress) return;
    const progress = this.handle.progress();
    if (!isSame(progress, this.recordedProgress)) checkpoint.changed(this);
  }

  /** A later server must wake whoever waits in `poll`, since only that makes the kernel ask again. */
  polledAs(pollHandle: bigint): void {
    this.pollHandle = pollHandle;
  }
}

/** Only a list of plain values and of bytes, which never change, can be told to be the same. */
const isSame = (now: unknown, before: unknown): boolean =>
  Array.isArray(now) &&
  Array.isArray(before) &&
  now !== before &&
  now.length === before.length &&
  now.every((each, at) => each === before[at] && (typeof each !== 'object' || each instanceof Bytes));

function describe(handle: Handle): Description | undefined {
  if (isRecorded<object>(handle)) return undefined;
  const { mode, size, mtime } = handle.attr();
  return { path: handle.path(), io: handle.io, mode, size, mtime, standing: handle.node.standing?.() };
}
