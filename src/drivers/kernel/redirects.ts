/**
 * Moving an open() to another inode.
 *
 * OPEN cannot name a different inode in its reply. But when it fails with ESTALE, the kernel looks
 * the path up afresh and tries once more. So the handle is parked under the caller's thread id,
 * that thread's lookups are given the handle's inode, and its second OPEN collects the handle.
 * There is no third try: a call that has had an ESTALE must not get another.
 */
import { isOnItsWay } from '../../sys/thread-state.js';
import { checkpoint, RootMap } from '../../vfs/checkpoint.js';
import { isFile } from '../../vfs/flags.js';
import { isRecorded } from '../../vfs/record-format.js';
import type { Entry, Handle } from '../../vfs/types.js';
import type { KernelInode } from './inode.js';

/** The second try follows at once, unless the caller was killed or the path has gone. */
const PATIENCE_MS = 2000;
/** The wait is counted in steps, so that a time in which this server could not read requests counts as one. */
const STEPS = 8;
/** A step counts for this little while the caller is on its way: waiting for a folder's lock, or for a processor. */
const ON_ITS_WAY = 1 / 30;

export interface Parked {
  readonly handle: Handle;
  readonly flags: number;
  readonly from: KernelInode;
  readonly to: KernelInode;
}

/** An ESTALE that may have gone to some other call than open(), such as stat(). */
interface Suspicion {
  /** Where the second try has ended. The stale inode's own name may be another: a hard link's, or a later one. */
  name?: string;
  /** The inode that the thread has since found. A second try looks its whole path up again. */
  found?: number;
}

export class Redirect {
  /** On what the second try has found. If that were deleted before the OPEN, even an open that may create would fail. */
  pin?: { release(): void };

  constructor(
    readonly thread: number,
    readonly parked?: Parked,
    readonly suspicion?: Suspicion,
  ) {}

  /** Without its handle, the second try makes do with direct I/O. */
  toRecord() {
    return [
      'redirect',
      this.thread,
      isRecorded(this.parked?.handle) ? this.parked : undefined,
      this.suspicion,
    ] as const;
  }
}

export class Redirects {
  private readonly byThread = new RootMap<number, Redirect>();
  private readonly timers = new Map<number, NodeJS.Timeout>();
  private paused = true;

  constructor(private readonly abandon: (parked: Parked) => void) {}

  /** Notes that the thread's open() has been sent ESTALE. */
  begin(thread: number, parked?: Parked): void {
    this.note(new Redirect(thread, parked));
  }

  /** Notes an ESTALE for a request that open() shares with other calls. */
  suspect(thread: number, name?: string): void {
    this.note(new Redirect(thread, undefined, { name }));
  }

  note(redirect: Redirect): void {
    const { thread } = redirect;
    const earlier = this.byThread.get(thread);
    if (thread === 0 || (!redirect.parked && earlier && !earlier.suspicion)) return;
    this.cancel(thread);
    this.byThread.set(thread, redirect);
    this.wait(thread);
  }

  /** Until a server reads requests, no second try can reach it. */
  waitAfresh(): void {
    this.paused = false;
    for (const thread of this.byThread.keys()) this.wait(thread);
  }

  private wait(thread: number): void {
    if (this.paused) return;
    let left = STEPS;
    const step = () => {
      left -= this.byThread.get(thread)?.parked && isOnItsWay(thread) ? ON_ITS_WAY : 1;
      if (left <= 0) this.cancel(thread);
    };
    this.timers.set(thread, setInterval(step, PATIENCE_MS / STEPS).unref());
  }

  /**
   * A lookup has found nothing. That need not end the call: the kernel checks the name that it remembers,
   * and then asks afresh, when the name may be there again.
   */
  missed(thread: number, name: string): void {
    const redirect = this.byThread.get(thread);
    if (!redirect || redirect.suspicion?.name !== undefined) return;
    this.cancel(thread);
    this.suspect(thread, name);
  }

  found(thread: number, name: string, inode: KernelInode, mode: number): void {
    const redirect = this.byThread.get(thread);
    if (!redirect) return;
    const { suspicion } = redirect;
    const isWanted = (suspicion?.name ?? name) === name;
    this.takePin(thread)?.release();
    if (isWanted) redirect.pin = inode.node.pin?.();
    if (!suspicion) return;
    // The way goes on through a folder or a symlink, under other names.
    if (isWanted) suspicion.name = isFile(mode) ? name : undefined;
    suspicion.found = isWanted ? inode.id : undefined;
    checkpoint.changed(redirect);
  }

  /** The caller must release it. */
  takePin(thread: number): Redirect['pin'] {
    const redirect = this.byThread.get(thread);
    const pin = redirect?.pin;
    if (redirect) redirect.pin = undefined;
    return pin;
  }

  isRetrying(thread: number, inode: number): boolean {
    const redirect = this.byThread.get(thread);
    return redirect !== undefined && (!redirect.suspicion || redirect.suspicion.found === inode);
  }

  /** The parked handle that this lookup is on its way to, if any. */
  destination(thread: number, parent: number, name: string, { node }: Entry): Parked | undefined {
    const parked = this.byThread.get(thread)?.parked;
    if (!parked) return undefined;
    const { from } = parked;
    const sameFile = (node.identity ?? node) === (from.node.identity ?? from.node);
    return sameFile || (from.parent === parent && from.name === name) ? parked : undefined;
  }

  /** Ends the thread's redirect, and hands over what was parked. */
  collect(thread: number): Parked | undefined {
    const redirect = this.byThread.get(thread);
    if (!redirect) return undefined;
    this.takePin(thread)?.release();
    clearTimeout(this.timers.get(thread));
    this.timers.delete(thread);
    this.byThread.delete(thread);
    return redirect.parked;
  }

  cancel(thread: number): void {
    const parked = this.collect(thread);
    if (parked) this.abandon(parked);
  }

  cancelAll(): void {
    for (const thread of this.byThread.keys()) this.cancel(thread);
  }
}
