/** The versions that outlast the mount: the store's tree and its trash, within their bounds. */
import type { Source } from '../source/source.js';
import type { Folder, Stat } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { readSmall } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { attempt, fail } from '../vfs/errors.js';
import { after } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { isTrashed, type Trashed } from './batch.js';
import { Bounds, type DropReason, type Limits } from './bounds.js';
import { addToChecksum, startAlike } from './checksum.js';
import { microseconds, NoRoom, type Content } from './content.js';
import { withCopy } from './copies.js';
import { LateChecksums } from './late-checksums.js';
import { Ledger } from './ledger.js';
import { Store } from './store.js';
import { bytesBehind, bytesInMemory, readVersion, withBytes } from './stored-version.js';
import { isLinkTo, Sweeper } from './sweeper.js';
import { Trash } from './trash.js';
import { ageOf, BLOCK, encodeHeader, hasContent, inBlocks, writerOf } from './version.js';
import type { Entry, Facts, Kind, OpenVersion, Version } from './version.js';

/** Up to this size, content is copied on the serving thread, into one file with its header. */
export const SMALL = 128 << 10;

interface Owner {
  readonly skips: (path: string) => boolean;
  readonly dropped: (reason: DropReason) => void;
  readonly failed: (error: unknown) => void;
}

type Fill = (folder: Folder, name: string) => void;

/** The deleted files that stay with a name when its history moves: all that it has, or those that were deleted under it. */
export type Staying = 'all' | 'own';

const rightsOf = ({ file, folders }: Facts) => JSON.stringify([file, folders]);

export class Archive {
  readonly ledger = new Ledger();
  readonly bounds: Bounds;
  readonly store: Store;
  readonly trash: Trash;
  private readonly sweeper: Sweeper;
  private readonly checksums: LateChecksums;
  /** The room that the copies under way will take. */
  private copying = 0;
  /** For a version that is not yet confirmed: the one before it, which has the same content and then goes. */
  private readonly repeated = new WeakMap<Entry, Entry>();
  /** The versions of the file that was last asked about, by time. `ls -l` asks once for each. */
  private recent = { path: '', versions: new Map<number, Version>() };

  constructor(
    source: Source,
    limits: Limits,
    private readonly writable: boolean,
    private readonly owner: Owner,
  ) {
    const { skips, failed } = owner;
    this.store = new Store(source, writable);
    this.trash = new Trash(this.store, this.ledger, writable, (entry) => this.found(entry));
    const shelves = { marks: this.trash.marks, remove: this.remove.bind(this) };
    this.bounds = new Bounds(limits, this.store, this.ledger, shelves);
    this.sweeper = new Sweeper(this.store, this.trash, this.ledger, this.bounds, skips, failed);
    const isKept = (entry: Entry) => this.ledger.of(entry.path).includes(entry);
    this.checksums = new LateChecksums(isKept, this.versionOf.bind(this), this.recordChecksum.bind(this), failed);
  }

  /** Throws if the store cannot be opened. It is tried again at each use. */
  start(): void {
    if (!this.writable) return void attempt(() => this.store.top);
    this.sweeper.start();
    this.store.top.statfs();
  }

  stop(): void {
    for (const part of [this.sweeper, this.bounds, this.checksums, this.trash]) part.stop();
  }

  /** Stores a version, which must then be confirmed or retracted. Nothing else is dropped for it until then. */
  add(content: Content): Later<Entry> {
    const { facts, bytes, stat } = content;
    const path = content.path();
    if (!this.ledger.hasInTree(path)) this.ledger.set(path, this.store.list(path).entries);
    if (stat && stat.nlink > 1)
      for (const entry of this.ledger.of(path).filter((each) => isLinkTo(this.store, each, stat))) this.retract(entry);
    if (facts.size > SMALL) {
      const { disk } = this.store.source;
      const large = typeof bytes === 'number' ? bytesBehind(disk, bytes, 0, facts.size) : bytesInMemory(bytes);
      return this.following(path, facts, large, (whole) => this.addLarge({ ...content, facts: whole }));
    }
    const data = typeof bytes === 'number' ? readSmall(bytes, facts.size, 0) : bytes;
    const own = { ...facts, size: data.length, crc32: addToChecksum(0, data) };
    return this.following(path, own, bytesInMemory(data), (all) => {
      const whole = Buffer.concat([encodeHeader(all, false), data]);
      this.checkRoom(path, inBlocks(whole.length));
      return this.write({ ...content, facts: all }, inBlocks(whole.length), whole);
    });
  }

  /** As `add`, for the trash. `fill` gives a deleted file its name there. */
  addToTrash(path: string, time: number, kind: Kind, facts: Facts, cost = 0, fill?: Fill): Trashed {
    if (cost > 0) this.checkRoom(path, cost, 0);
    const previous = facts.previous ?? this.ledger.of(path).at(-1)?.time;
    return this.trash.add(
      Object.assign({ id: this.timeFor(path, time), kind, cost }, facts, { previous, was: path }),
      fill,
    );
  }

  /** Records that content was destroyed and not kept. A run of such marks is one. */
  addMiss(path: string, time: number, facts: Facts): void {
    const newest = this.ledger.of(path).at(-1);
    const earlier = newest?.kind === 'missed' && facts.event === 'write' ? this.versionOf(newest)?.facts : undefined;
    const joined = earlier?.event === 'write' && { previous: earlier.previous ?? 0 };
    const mark = this.addToTrash(path, Math.max(time, (newest?.time ?? 0) + 1), 'missed', { ...facts, ...joined });
    if (joined && newest) this.retract(newest);
    this.confirm(mark);
  }

  confirm(entry: Entry): void {
    const repeated = this.repeated.get(entry);
    if (repeated) this.retract(repeated);
    this.repeated.delete(entry);
    if (entry.crc32 === undefined && (entry.separate || entry.kind === 'file')) this.checksums.add(entry);
    this.bounds.added(entry);
  }

  retract(entry: Entry): void {
    this.bounds.drop(entry);
  }

  /** A deleted file has left the trash by a rename. */
  tookOut(entry: Trashed): void {
    this.trash.remove(entry, { isGone: true });
  }

  versionOf(entry: Entry): Version | undefined {
    return isTrashed(entry) ? this.trash.versionOf(entry) : readVersion(this.store, entry);
  }

  /** Its versions and marks, the oldest first. `file` is what has the name now. */
  entriesOf(path: string, file?: Stat, inTree = this.store.list(path).entries): Entry[] {
    return [...inTree.filter((entry) => !isLinkTo(this.store, entry, file)), ...this.ledger.of(path).filter(isTrashed)]
      .filter((entry) => !this.bounds.hasExpired(entry))
      .sort((a, b) => a.time - b.time);
  }

  /** The same, read. */
  versionsOf(path: string, file?: Stat): Version[] {
    const known = this.recent.path === path ? this.recent.versions : undefined;
    const isCurrent = (version: Version | undefined, { kind = 'file' }: Entry) =>
      version?.kind === kind && version.facts.crc32 !== undefined;
    const versions = this.entriesOf(path, file).flatMap((entry) => {
      const version = known?.get(entry.time);
      return (isCurrent(version, entry) ? version : this.versionOf(entry)) ?? [];
    });
    this.recent = { path, versions: new Map(versions.map((version) => [version.time, version])) };
    const oldest = versions.filter(hasContent).at(-this.bounds.limits.versions - 1);
    return versions.slice(oldest ? versions.indexOf(oldest) + 1 : 0);
  }

  forget(path: string): void {
    for (const entry of [...this.store.list(path).entries, ...this.ledger.of(path).filter(isTrashed)])
      this.bounds.drop(entry);
    this.ledger.set(path, []);
  }

  move(from: string, to: string, leaves?: Staying): void {
    const inTree = this.store.has(from);
    const stays = (entry: Trashed) => leaves === 'all' || (leaves && this.versionOf(entry)?.facts.was === from);
    const entries = this.ledger.within(from).filter((entry) => !(isTrashed(entry) && stays(entry)));
    if (inTree) this.store.move(from, to);
    this.follow(entries, from, to);
    if (inTree || entries.length > 0) this.bounds.check(to);
    this.sweeper.wanted ||= inTree;
  }

  exchange(one: string, other: string): void {
    const [ones, others] = [this.ledger.within(one), this.ledger.within(other)];
    const inTree = this.store.has(one) || this.store.has(other);
    if (inTree) this.store.exchange(one, other);
    this.follow(ones, one, other);
    this.follow(others, other, one);
    this.sweeper.wanted ||= inTree;
  }

  /** Throws if a version of this cost cannot be had. */
  checkRoom(path: string, cost: number, folders = this.ledger.hasInTree(path) ? 0 : path.split('/').length): void {
    if (!this.writable) fail('EROFS');
    const reason = this.bounds.refusal(path, cost + folders * BLOCK);
    if (reason) throw new NoRoom(reason, 'it is too large for the room that --history gives');
  }

  /** The disk space that a copy will take. Only a disk that finds holes can keep them. */
  costOfCopy(bytes: number | Buffer, size: number, stat?: Stat): number {
    const { disk } = this.store.source;
    // A compressing disk reports too few blocks for a file that has no holes.
    const holey = typeof bytes === 'number' && (attempt(() => disk.seek?.(bytes, 0, 'hole')) ?? Infinity) < size;
    return inBlocks(stat && holey ? stat.blocks * 512 : size);
  }

  /** Copies off this thread, if there is room, and then lets `claim` move the copy from its place. */
  copy<T>(content: Content, cost: number, claim: (place: string, fd: number) => T): Promise<T> {
    this.bounds.forgetRoom();
    this.checkRoom(content.path(), cost + this.copying);
    this.copying += cost;
    return withCopy(this.store, content.bytes, content.facts.size, claim).finally(() => (this.copying -= cost));
  }

  /** Has `add` store a version as the next of its file's. One that repeats the last stands for both. */
  private following(path: string, facts: Facts, bytes: OpenVersion, add: (facts: Facts) => Later<Entry>): Later<Entry> {
    const newest = this.ledger.of(path).at(-1);
    const mayRepeat = newest && !isTrashed(newest) && (newest.crc32 ?? facts.crc32) === (facts.crc32 ?? newest.crc32);
    const last = mayRepeat && !facts.unfinished ? this.versionOf(newest) : undefined;
    const plainly = () => add({ ...facts, previous: newest?.time });
    if (!newest || last?.facts.size !== facts.size || last.facts.unfinished) return plainly();
    if (rightsOf(last.facts) !== rightsOf(facts) || (last.facts.was ?? path) !== facts.was) return plainly();
    const { born, previous, from, mtime, written = microseconds(BigInt(mtime)) } = last.facts;
    // A file that is older than what it replaced was no temporary one. Only that version knows the name that it had.
    if ((from?.born ?? Infinity) < written) return plainly();
    const joined = () =>
      after(add({ ...facts, born, previous, written, from: facts.from ?? from }), (entry) => {
        this.repeated.set(entry, newest);
        return entry;
      });
    const alike = withBytes(last, (old) => startAlike(old, bytes, facts.size));
    return after<boolean, Entry>(alike, (is) => resumable(is ? joined : plainly));
  }

  private addLarge(content: Content): Later<Entry> {
    const { facts, bytes, stat } = content;
    const { disk } = this.store.source;
    const header = encodeHeader(facts, true);
    const cost = inBlocks(header.length) + this.costOfCopy(bytes, facts.size, stat);
    const write = (attach: Fill) => this.write(content, cost, header, attach);
    // Another user's inode would go on counting against their quota.
    if (typeof bytes === 'number' && stat?.uid === SERVER.uid && content.isFinal?.()) {
      this.bounds.forgetRoom();
      this.checkRoom(content.path(), cost + this.copying);
      const linked = attempt(() => write((top, place) => disk.ref(bytes).linkInto(top, place)));
      if (linked) return linked;
    }
    return this.copy(content, cost, (copy) => write((top, place) => top.rename(copy, top, place)));
  }

  private write(content: Content, cost: number, bytes: Buffer, attach?: Fill): Entry {
    const [path, { command, crc32 }] = [content.path(), content.facts];
    const time = this.timeFor(path, content.time);
    const entry = { path, time, cost, writer: writerOf(command), separate: attach !== undefined, crc32 };
    this.store.add(entry, bytes, attach);
    this.ledger.add(entry);
    this.sweeper.wanted = true;
    return entry;
  }

  /** The clock may have been set back. */
  private timeFor(path: string, time: number): number {
    const newest = this.ledger.of(path).at(-1);
    return newest && ageOf(newest) < -1000 ? newest.time + 1 : time;
  }

  private follow(entries: readonly Entry[], from: string, to: string): void {
    this.ledger.move(entries, from, to);
    const trashed = entries.filter(isTrashed);
    this.trash.moved(trashed, from, to);
    for (const entry of trashed) if (this.owner.skips(entry.path)) this.retract(entry);
  }

  private found(entry: Trashed): void {
    if (this.owner.skips(entry.path)) this.retract(entry);
    else if (entry.kind === 'file' && entry.crc32 === undefined) this.checksums.add(entry);
  }

  private recordChecksum(entry: Entry, crc32: number): void {
    if (isTrashed(entry)) this.trash.amend(entry, { id: entry.time, crc32 });
    else this.store.addChecksum(entry, crc32);
    entry.crc32 = crc32;
  }

  /** What goes for want of room leaves a mark, so that an undo can name the files that it cannot bring back. */
  private remove(entry: Entry, reason?: DropReason): void {
    const { store, ledger } = this;
    const atOnce = reason === 'disk_low';
    const leavesMark = (atOnce || reason === 'size') && this.bounds.limits.deletedMs > 0;
    if (reason && hasContent(entry)) this.owner.dropped(reason);
    if (isTrashed(entry)) return this.trash.remove(entry, { leavesMark, atOnce });
    // A later version shows by itself that this one has gone.
    const facts = leavesMark && ledger.of(entry.path).at(-1) === entry ? this.versionOf(entry)?.facts : undefined;
    store.remove(entry, atOnce);
    ledger.remove(entry);
    if (!ledger.hasInTree(entry.path)) store.prune(entry.path);
    if (facts && !facts.unfinished) attempt(() => this.addToTrash(entry.path, entry.time, 'missed', facts));
  }
}
