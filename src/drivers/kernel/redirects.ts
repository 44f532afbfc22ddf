/**
 * Moving an open() to another inode.
 *
 * OPEN cannot name a different inode in its reply. But when it fails with ESTALE, the kernel looks
 * the path up afresh and tries once more. So the handle is parked under the caller's thread id,
 * that thread's lookups are given the handle's inode, and its second OPEN collects the handle.
 * There is no third try: a call that has had an ESTALE must not get another.
 */
import type { Entry, Handle } from '../../vfs/types.js';
import type { KernelInode } from './inodes.js';

/** The second try follows at once, unless the caller was killed or the path has gone. */
const PATIENCE_MS = 2000;

export interface Parked {
  readonly handle: Handle;
  readonly flags: number;
  readonly from: KernelInode;
  readonly to: KernelInode;
}

/** An ESTALE that may have gone to some other call than open(), such as stat(). */
interface Suspicion {
  /** The name that went stale, unless it was a folder's. */
  readonly name?: string;
  /** The inode that the thread has since found. A second try looks its whole path up again. */
  found?: number;
}

interface Redirect {
  readonly parked?: Parked;
  readonly suspicion?: Suspicion;
}

export class Redirects {
  private readonly byThread = new Map<number, Redirect & { timer: NodeJS.Timeout }>();

  constructor(private readonly abandon: (parked: Parked) => void) {}

  /** Notes that the thread's open() has been sent ESTALE. */
  begin(thread: number, parked?: Parked): void {
    this.note(thread, { parked });
  }

  /** Notes an ESTALE for a request that open() shares with other calls. */
  suspect(thread: number, name?: string): void {
    this.note(thread, { suspicion: { name } });
  }

  private note(thread: number, redirect: Redirect): void {
    const earlier = this.byThread.get(thread);
    if (thread === 0 || (!redirect.parked && earlier && !earlier.suspicion)) return;
    this.cancel(thread);
    const timer = setTimeout(() => this.cancel(thread), PATIENCE_MS).unref();
    this.byThread.set(thread, { ...redirect, timer });
  }

  found(thread: number, name: string, inode: number): void {
    const suspicion = this.byThread.get(thread)?.suspicion;
    if (suspicion) suspicion.found = (suspicion.name ?? name) === name ? inode : undefined;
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
    clearTimeout(redirect.timer);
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
