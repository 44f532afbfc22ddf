/** The store's upkeep, between requests: no mount waits for it, however large the store is. */
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { using, type Stat } from '../sys/disk.js';
import { answering, isHeld } from '../sys/guard/index.js';
import { runDetached } from '../sys/guard/section.js';
import { tookRoom } from '../sys/room.js';
import { attempt } from '../vfs/errors.js';
import { after } from '../vfs/later.js';
import type { Bounds } from './bounds.js';
import { removeDeadCopies } from './copies.js';
import type { Ledger } from './ledger.js';
import { placeOf, type Store } from './store.js';
import type { Trash } from './trash.js';
import { ageOf, type Entry } from './version.js';

const TICK_MS = 1000;
const SLICE_MS = 1;
const AGE_CHECK_MS = 60_000;
/** Between two readings of the store: at least this long, and this many times as long as the last one took. */
const REST = { ms: 3000, factor: 100 };
/** A version younger than this may be one that another mount is still making. */
const SETTLED_MS = 2000;

/** A kill between linking the old file and replacing it leaves a version that is the file itself. */
export function isLinkTo(store: Store, entry: Entry, file: Stat | undefined): boolean {
  const content = entry.separate && file && file.nlink > 1 ? store.statOf(placeOf(entry, 'content')) : undefined;
  return content !== undefined && content.ino === file?.ino && content.dev === file.dev;
}

export class Sweeper {
  /** Set by each change. A mount that adds nothing need not learn what others have added. */
  wanted = true;
  private nextSweep = 0;
  private nextAgeCheck = 0;
  private working = false;
  private timer?: NodeJS.Timeout;
  private sliceStart = 0;

  constructor(
    private readonly store: Store,
    private readonly trash: Trash,
    private readonly ledger: Ledger,
    private readonly bounds: Bounds,
    private readonly skips: (path: string) => boolean,
    private readonly failed: (error: unknown) => void,
  ) {}

  start(): void {
    this.timer = setInterval(() => void (isHeld('') || after(answering(''), () => this.tick())), TICK_MS).unref();
    this.tick();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private tick(): void {
    if (this.ledger.bytes > 0) runDetached(() => this.bounds.trim());
    if (this.working) return;
    this.working = true;
    void this.work()
      .catch(this.failed)
      .finally(() => (this.working = false));
  }

  private async work(): Promise<void> {
    const start = (this.sliceStart = performance.now());
    const { ageMs, deletedMs } = this.bounds.limits;
    if (this.wanted && start >= this.nextSweep) {
      this.wanted = false;
      await this.sweep();
      this.nextSweep = performance.now() + Math.max(REST.ms, REST.factor * (performance.now() - start));
    } else if (start >= this.nextAgeCheck) {
      this.nextAgeCheck = start + Math.min(AGE_CHECK_MS, ageMs / 2, (deletedMs || Infinity) / 2);
      for (const path of this.ledger.files.keys()) if (await this.goesOn()) this.check(path);
    }
  }

  private async sweep(): Promise<void> {
    const { store, ledger, bounds } = this;
    await this.trash.refresh();
    if (!(await this.goesOn())) return;
    const unseen = new Set<string>();
    for (const path of ledger.files.keys()) if (ledger.hasInTree(path)) unseen.add(path);
    removeDeadCopies(store);
    for (const paths = ['']; paths.length > 0 && (await this.goesOn());) {
      const path = paths.pop() ?? '';
      unseen.delete(path);
      for (const folder of this.visit(path)) paths.push(folder);
    }
    for (const path of unseen) if (await this.goesOn()) this.visit(path);
    if (!this.timer) return;
    bounds.knowsAll = true;
    bounds.shrink();
    tookRoom(bounds);
  }

  /** Gives the folders within. */
  private visit(path: string): string[] {
    const { store, ledger, bounds } = this;
    const { entries, folders } = store.list(path);
    if (path === '') return folders;
    ledger.set(path, entries);
    if (entries.length + folders.length === 0) store.prune(path);
    if (entries.length > 0 && this.skips(path)) for (const entry of entries) bounds.drop(entry);
    const file = entries.some(({ separate }) => separate) ? this.statInSource(path) : undefined;
    for (const entry of entries.filter((each) => isLinkTo(store, each, file))) {
      if (ageOf(entry) > SETTLED_MS) bounds.drop(entry);
      else this.wanted = true;
    }
    this.check(path);
    return folders;
  }

  /** A deleted file's earlier versions go with it, unless its name has a file again. */
  private check(path: string): void {
    const { ledger, bounds } = this;
    const newest = ledger.of(path).at(-1);
    if (newest?.kind === 'file' && bounds.hasExpired(newest) && !this.statInSource(path))
      for (const entry of [...ledger.of(path)]) bounds.drop(entry, 'age');
    bounds.check(path);
  }

  private statInSource(path: string): Stat | undefined {
    const { source } = this.store;
    const ref = attempt(() => source.at(source.root, (top) => source.disk.reach(top, path)));
    return ref && attempt(() => using(ref, () => ref.stat()));
  }

  private async goesOn(): Promise<boolean> {
    if (performance.now() - this.sliceStart > SLICE_MS) {
      await yieldToLoop();
      await answering('');
      this.sliceStart = performance.now();
    }
    return this.timer !== undefined;
  }
}
