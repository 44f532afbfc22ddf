import { END_OF_FILE } from '../sys/linux/locks.js';
import { describeProcess } from '../sys/process.js';
import { Refusal } from '../vfs/errors.js';
import type { Recorded } from '../vfs/record-format.js';
import type { Caller, Later, LockRequest } from '../vfs/types.js';
import type { Locker } from './holding.js';
import { LockTable, type LockContext } from './lock-table.js';
import type { OpenSource } from './source-lock.js';

/** Some reading or writing that a mandatory lock may forbid. */
export interface Io {
  readonly type: 'read' | 'write';
  readonly offset: number;
  /** Left out, it reaches to the end of the file and beyond. */
  readonly length?: number;
  readonly handle?: object;
  readonly owner?: bigint;
}

/** Both kinds of lock on one file. As on Linux, the two do not see each other. */
export class FileLocks {
  readonly fcntl: LockTable;
  readonly flock: LockTable;

  constructor(
    private readonly context: LockContext,
    open: OpenSource,
    file: Recorded,
  ) {
    this.fcntl = new LockTable('fcntl', context, open, file);
    this.flock = new LockTable('flock', context, open, file);
  }

  get inUse(): boolean {
    return this.fcntl.inUse || this.flock.inUse;
  }

  involves(handle: object): boolean {
    return [this.fcntl, this.flock].some((table) =>
      [...table.holdings.values(), ...table.waiters.keys()].some((use) => use.handle === handle),
    );
  }

  apply(
    { kind, type, start, end, owner, pid }: LockRequest,
    handle: Locker,
    wait: boolean,
    caller: Caller,
  ): Later<void> {
    if (type === 'unlock') return this[kind].unlock(owner, { start, end });
    return this[kind].lock({ owner, range: { type, start, end }, pid, handle }, wait, caller);
  }

  test(request: LockRequest): LockRequest | undefined {
    const { type, start, end } = request;
    const clash =
      type === 'unlock' ? undefined : this.fcntl.clash({ type, start, end }, (owner) => owner === request.owner);
    return clash && { ...request, ...clash };
  }

  unlockHandle(handle: object): void {
    this.fcntl.unlockHandle(handle);
    this.flock.unlockHandle(handle);
  }

  /** Fails with EAGAIN if another's lock is against `io`. */
  enforce({ type, offset, length, handle, owner }: Io, path: () => string): void {
    const range = {
      type,
      start: BigInt(offset),
      end: length === undefined ? END_OF_FILE : BigInt(offset + length - 1),
    };
    for (const table of [this.fcntl, this.flock]) {
      const clash = table.clash(range, (its, holding) => its === owner || holding.handle === handle);
      if (!clash) continue;
      this.context.stats.conflicts++;
      throw new Refusal(
        'EAGAIN',
        path(),
        `${type} refused: ${describeProcess(clash.pid)} holds a mandatory ${table.kind} ${clash.type} lock`,
      );
    }
  }
}
