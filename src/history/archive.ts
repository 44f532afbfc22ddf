/** The versions that outlast the mount: the store, within its bounds. */
import type { Source } from '../source/source.js';
import { SERVER } from '../vfs/attr.js';
import type { Folder, Stat } from '../sys/disk.js';
import { readSmall } from '../sys/io.js';
import { attempt, fail } from '../vfs/errors.js';
import type { Later } from '../vfs/types.js';
import { Bounds, type DropReason, type Limits } from './bounds.js';
import { NoRoom, type Content } from './content.js';
import { withCopy } from './copies.js';
import { Ledger } from './ledger.js';
import { Store } from './store.js';
import { readVersion } from './stored-version.js';
import { isLinkTo, Sweeper } from './sweeper.js';
import { ageOf, BLOCK, encodeHeader, inBlocks, type Entry, type Version } from './version.js';

/** Up to this size, content is copied on the serving thread, into one file with its header. */
const SMALL = 128 << 10;

interface Owner {
  readonly skips: (path: string) => boolean;
  readonly dropped: (reason: DropReason) => void;
  readonly failed: (error: unknown) => void;
}

export class Archive {
  readonly ledger = new Ledger();
  readonly bounds: Bounds;
  private readonly store: Store;
  private readonly sweeper: Sweeper;
  /** The room that the copies under way will take. */
  private copying = 0;
  /** The versions of the file that was last asked about, by time. `ls -l` asks once for each. */
  private recent = { path: '', versions: new Map<number, Version>() };

  constructor(
    source: Source,
    limits: Limits,
    private readonly writable: boolean,
    { skips, dropped, failed }: Owner,
  ) {
    this.store = new Store(source, writable);
    this.bounds = new Bounds(limits, this.store, this.ledger, dropped);
    this.sweeper = new Sweeper(this.store, this.ledger, this.bounds, skips, failed);
  }

  /** Throws if the store cannot be opened. It is tried again at each use. */
  start(): void {
    if (!this.writable) return void attempt(() => this.store.top);
    this.sweeper.start();
    this.store.top.statfs();
  }

  stop(): void {
    this.sweeper.stop();
    this.bounds.stop();
  }

  /** Stores a version, which must then be confirmed or retracted. Nothing else is dropped for it until then. */
  add(content: Content): Later<Entry> {
    const { facts, bytes, stat } = content;
    const path = content.path();
    if (!this.ledger.files.has(path)) this.ledger.set(path, this.store.list(path).entries);
    if (stat && stat.nlink > 1)
      for (const entry of this.ledger.of(path).filter((each) => isLinkTo(this.store, each, stat))) this.retract(entry);
    if (facts.size > SMALL) return this.addLarge(content);
    const data = typeof bytes === 'number' ? readSmall(bytes, facts.size, 0) : bytes;
    const whole = Buffer.concat([encodeHeader({ ...facts, size: data.length }, false), data]);
    this.checkRoom(path, inBlocks(whole.length));
    return this.write(content, inBlocks(whole.length), whole);
  }

  confirm(entry: Entry): void {
    this.bounds.added(entry);
  }

  retract(entry: Entry): void {
    this.bounds.drop(entry);
  }

  /** The oldest comes first. `file` is what has the name now. */
  versionsOf(path: string, file: Stat): Version[] {
    const known = this.recent.path === path ? this.recent.versions : undefined;
    const versions = this.store
      .list(path)
      .entries.filter((entry) => !this.bounds.hasExpired(entry) && !isLinkTo(this.store, entry, file))
      .flatMap((entry) => known?.get(entry.time) ?? readVersion(this.store, entry) ?? []);
    this.recent = { path, versions: new Map(versions.map((version) => [version.time, version])) };
    return versions.slice(-this.bounds.limits.versions);
  }

  forget(path: string): void {
    for (const entry of this.store.list(path).entries) this.bounds.drop(entry);
    this.ledger.set(path, []);
  }

  move(from: string, to: string): void {
    if (!this.store.has(from)) return;
    this.store.move(from, to);
    this.ledger.move(this.ledger.within(from), from, to);
    this.bounds.check(to);
    this.sweeper.wanted = true;
  }

  exchange(one: string, other: string): void {
    if (!this.store.has(one) && !this.store.has(other)) return;
    const [ones, others] = [this.ledger.within(one), this.ledger.within(other)];
    this.store.exchange(one, other);
    this.ledger.move(ones, one, other);
    this.ledger.move(others, other, one);
    this.sweeper.wanted = true;
  }

  private addLarge(content: Content): Later<Entry> {
    const { facts, bytes, stat } = content;
    const { disk } = this.store.source;
    const header = encodeHeader(facts, true);
    // Only a disk that finds holes can keep them. A compressing one reports too few blocks for a file that has none.
    const holey = typeof bytes === 'number' && (attempt(() => disk.seek?.(bytes, 0, 'hole')) ?? Infinity) < facts.size;
    const cost = inBlocks(header.length) + inBlocks(stat && holey ? stat.blocks * 512 : facts.size);
    this.bounds.forgetRoom();
    this.checkRoom(content.path(), cost + this.copying);
    const write = (attach: (top: Folder, place: string) => void) => this.write(content, cost, header, attach);
    // Another user's inode would go on counting against their quota.
    if (typeof bytes === 'number' && stat?.uid === SERVER.uid && content.isFinal?.()) {
      const linked = attempt(() => write((top, place) => disk.ref(bytes).linkInto(top, place)));
      if (linked) return linked;
    }
    this.copying += cost;
    return withCopy(this.store, bytes, facts.size, (copy) =>
      write((top, place) => top.rename(copy, top, place)),
    ).finally(() => (this.copying -= cost));
  }

  private checkRoom(path: string, cost: number): void {
    if (!this.writable) fail('EROFS');
    const folders = this.ledger.files.has(path) ? 0 : BLOCK * path.split('/').length;
    const reason = this.bounds.refusal(path, cost + folders);
    if (reason) throw new NoRoom(reason, 'it is too large for the room that --history gives');
  }

  private write(content: Content, cost: number, bytes: Buffer, attach?: (top: Folder, place: string) => void): Entry {
    const path = content.path();
    const newest = this.ledger.of(path).at(-1);
    // The clock may have been set back.
    const time = newest && ageOf(newest) < -1000 ? newest.time + 1 : content.time;
    const writer = Buffer.from(content.facts.command).toString('hex');
    const entry = { path, time, cost, writer, separate: attach !== undefined };
    this.store.add(entry, bytes, attach);
    this.ledger.add(entry);
    this.sweeper.wanted = true;
    return entry;
  }
}
