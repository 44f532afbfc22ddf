/**
 * Cached reads that meet a truncation.
 *
 * The source is cut before the answer, and the kernel learns the new size only when the caller next runs. A READ in between
 * comes back short. The kernel then fills the page with zeros, and gives those to the reader up to the old size.
 * So such a READ waits until the caller has run: it then sleeps, if only for the lock of that very page.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { isAsleep } from '../../sys/thread-state.js';
import { ensuring } from '../../vfs/later.js';
import type { Caller, Later, Node } from '../../vfs/types.js';
import type { OpenFile } from './open-file.js';

/** A truncation may itself be waiting for the reader, and its caller may be out of sight or never sleep. */
const LONGEST_WAIT_MS = 250;

interface Truncation {
  readonly thread: number;
  answeredAt: number;
}

export class Truncations {
  private readonly latest = new WeakMap<Node, Truncation>();

  /** `answer` is the whole of a request that may cut the file. */
  during(node: Node, { pid: thread }: Caller, answer: () => Later<void>): Later<void> {
    const truncation = { thread, answeredAt: Infinity };
    this.latest.set(node, truncation);
    return ensuring(answer, () => (truncation.answeredAt = performance.now()));
  }

  /** A thread that makes another call has returned from its last. */
  heardFrom(node: Node, { pid }: Caller): void {
    if (this.latest.get(node)?.thread === pid) this.latest.delete(node);
  }

  /** What a cached read that ends at `end` has to wait for. */
  before({ inode: { node }, handle }: OpenFile, end: number): Promise<void> | undefined {
    return this.isUnderWay(node) && handle.attr().size < end ? this.outlast(node) : undefined;
  }

  private async outlast(node: Node): Promise<void> {
    const until = performance.now() + LONGEST_WAIT_MS;
    do await sleep(1);
    while (performance.now() < until && this.isUnderWay(node));
  }

  private isUnderWay(node: Node): boolean {
    const truncation = this.latest.get(node);
    if (!truncation) return false;
    const age = performance.now() - truncation.answeredAt;
    if (age < 0 || (age < LONGEST_WAIT_MS && !isAsleep(truncation.thread))) return true;
    this.latest.delete(node);
    return false;
  }
}
