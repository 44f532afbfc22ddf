/**
 * The locks of all callers on one file, held once more on the source so that programs there meet
 * them. One descriptor holds the union; conflicts among callers are settled before it is asked.
 */
import { constants } from 'node:fs';
import { closeSoon, tryFlock } from '../sys/io.js';
import { findRangeLock, tryRangeLock } from '../sys/linux/locks.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { undoing } from '../vfs/later.js';
import type { LockRequest } from '../vfs/types.js';
import { WHOLE_FILE, type Range, type Span } from './ranges.js';

export type OpenSource = (flags: number) => number;

/** A call may be sent to another thread, which takes only data. */
const plain = ({ type, start, end }: Range): Range => ({ type, start, end });

export class SourceLock {
  private fd?: number;
  private writable = false;

  constructor(
    private readonly kind: LockRequest['kind'],
    private readonly open: OpenSource,
  ) {}

  /** `held` gives the ranges that are locked already. False when a program on the source is in the way. */
  take(range: Range, held: () => Range[]): boolean {
    if (this.kind === 'flock') return tryFlock(this.descriptor(), range.type);
    if (range.type === 'write' && !this.writable) {
      // Only read locks are held so far, so both descriptors can have them during the handover.
      const fd = this.open(constants.O_RDWR);
      const handOver = () => {
        for (const old of held()) tryRangeLock(fd, plain(old));
        this.drop(WHOLE_FILE);
      };
      void undoing(handOver, () => closeSoon(fd));
      this.close();
      [this.fd, this.writable] = [fd, true];
    }
    return tryRangeLock(this.descriptor(), plain(range));
  }

  drop(span: Span): void {
    if (this.fd === undefined) return;
    if (this.kind === 'flock') tryFlock(this.fd, 'unlock');
    else tryRangeLock(this.fd, { ...span, type: 'unlock' });
  }

  /** A byte-range lock that a program on the source holds against `range`. */
  find(range: Range): (Range & { pid: number }) | undefined {
    const found = findRangeLock(this.descriptor(), range);
    return found && { ...found, type: found.type === 'write' ? 'write' : 'read' };
  }

  /** For a record. */
  get held(): { fd: number; writable: boolean } | undefined {
    return this.fd === undefined ? undefined : { fd: this.fd, writable: this.writable };
  }

  resume(fd: number, writable: boolean): void {
    [this.fd, this.writable] = [fd, writable];
  }

  close(): void {
    if (this.fd !== undefined) checkpoint.close(this.fd);
    [this.fd, this.writable] = [undefined, false];
  }

  private descriptor(): number {
    return (this.fd ??= this.open(constants.O_RDONLY));
  }
}
