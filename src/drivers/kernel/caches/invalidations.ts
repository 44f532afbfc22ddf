/** Telling the kernel to ask again for attributes and names. Nothing is sent at once: an answer may be half written. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { checkpoint } from '../../../vfs/checkpoint.js';
import type { Later } from '../../../vfs/types.js';
import type { Wire } from '../wire.js';

/** A lock's drop of pages goes by the same thread as names, and waits for one batch at most. */
const BATCH = 256;
/** An answer that was on its way during an invalidation is cached after it. So each is sent once more. */
const REPEAT_MS = 400;
const TICK_MS = 100;

/** A name that the kernel may have for long, and that no inode would show to a later server. */
export class CachedName {
  constructor(
    readonly folder: number,
    readonly name: string,
  ) {}

  toRecord() {
    return ['cached name', this.folder, this.name] as const;
  }
}

/** An inode, for its attributes, or a name. */
type Target = number | CachedName;

const keyOf = (folder: number, name: string) => `${folder}/${name}`;

/** Sends batches, one after the other. What `isHeld` is left for a later `start`. */
class Queue<T> {
  private readonly due = new Set<T>();
  private underWay = new Set<T>();
  running?: Promise<void>;

  constructor(
    private readonly send: (batch: T[]) => Later<void>,
    private readonly isHeld: (item: T) => boolean = () => false,
  ) {}

  get isEmpty(): boolean {
    return this.due.size === 0;
  }

  has(item: T): boolean {
    return this.due.has(item) || this.underWay.has(item);
  }

  add(item: T): void {
    this.due.add(item);
    this.start();
  }

  start(): void {
    if (!this.isEmpty) this.running ??= this.run();
  }

  private async run(): Promise<void> {
    for (;;) {
      await nextTurn();
      const batch: T[] = [];
      for (const item of this.due) if (!this.isHeld(item) && batch.push(item) === BATCH) break;
      this.underWay = new Set(batch);
      if (batch.length === 0) break;
      for (const item of batch) this.due.delete(item);
      await this.send(batch);
    }
    this.running = undefined;
  }
}

export class Invalidations {
  /** Until each has been sent for the second time. The oldest come first, and `repeatAt` is 0 once that is due. */
  private readonly pending = new Map<number | string, { target: Target; repeatAt: number }>();
  private readonly attrs: Queue<number>;
  private readonly names: Queue<CachedName>;
  private timer?: NodeJS.Timeout;

  /** `isLocked` tells whether a request that waits may hold a folder's lock. Other folders must not wait with it. */
  constructor(wire: Wire, isLocked: (folder: number) => boolean) {
    this.attrs = new Queue((ids) => ids.forEach((id) => wire.expireAttr(id)));
    this.names = new Queue(
      (names) => wire.expireNames(names),
      ({ folder }) => isLocked(folder),
    );
  }

  expireAttr(id: number): void {
    this.expire(id, id);
  }

  expireName(folder: number, name: string, target = new CachedName(folder, name)): void {
    const key = keyOf(folder, name);
    const earlier = this.pending.get(key)?.target;
    if (earlier instanceof CachedName) checkpoint.expire(earlier);
    checkpoint.keep(target);
    this.expire(key, target);
  }

  /** For what the kernel was told long ago. */
  expireOnce(target: Target): void {
    if (typeof target === 'number') this.attrs.add(target);
    else this.names.add(target);
    this.timer ??= setInterval(() => this.tick(), TICK_MS).unref();
  }

  /** Whether the kernel may still have the attributes of an inode, or a name in it, that are to be expired. */
  isPending(id: number, name?: string): boolean {
    return this.pending.size > 0 && this.pending.has(name === undefined ? id : keyOf(id, name));
  }

  /** Resolves when the kernel has had everything so far, but for names in locked folders. */
  async sent(): Promise<void> {
    await this.attrs.running;
    await this.names.running;
  }

  private expire(key: number | string, target: Target): void {
    this.pending.delete(key);
    this.pending.set(key, { target, repeatAt: performance.now() + REPEAT_MS });
    this.expireOnce(target);
  }

  private tick(): void {
    const now = performance.now();
    for (const [key, entry] of this.pending) {
      const { target, repeatAt } = entry;
      if (repeatAt > now) break;
      if (repeatAt > 0) {
        entry.repeatAt = 0;
        this.expireOnce(target);
      } else if (typeof target === 'number') this.pending.delete(key);
      else if (!this.names.has(target)) {
        this.pending.delete(key);
        checkpoint.expire(target);
      }
    }
    this.names.start();
    if (this.pending.size > 0 || !this.names.isEmpty) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
