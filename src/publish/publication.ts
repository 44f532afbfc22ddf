import { constants } from 'node:fs';
import { START, type SeriesClaim, type Publisher, type Reader } from '../metrics/catalog.js';
import { MetricError, type Family } from '../metrics/model.js';
import { sliced, whole, type Steps } from '../metrics/steps.js';
import { ChangeCounter } from '../stats/change-counter.js';
import type { LogBuffer } from '../stats/log-buffer.js';
import type { MemoryFile } from '../stats/snapshot-handle.js';
import type { Actor } from '../vfs/activity.js';
import { inodeNumber, newSerial, now, SERVER, withSize } from '../vfs/attr.js';
import { fail, Refusal } from '../vfs/errors.js';
import { reads, writes } from '../vfs/flags.js';
import { after, interruptible, recovering } from '../vfs/later.js';
import { joinPath, spell } from '../vfs/names.js';
import { permits } from '../vfs/permissions.js';
import { Bytes } from '../vfs/record-format.js';
import { CACHE_NAME, CACHE_NOTHING } from '../vfs/types.js';
import type { Attr, AttrChange, Caching, Caller, Handle, Later } from '../vfs/types.js';
import type { PublicationStore } from './store.js';
import { mayNotWrite, noteDenial } from './denials.js';
import type { PublicationFolder } from './folder.js';
import { isTemporary } from './naming.js';
import { changeAttr, showsTo, type Owned, type Placed } from './owned.js';

/** What some content exports. The note is for `self/errors`, when that is less than its writer would expect. */
export interface Parsed {
  readonly families: readonly Family[];
  readonly note?: string;
  /** It counts as refused, although it is kept. */
  readonly isFault?: boolean;
  /** Given where the series are those of an earlier update, made at this time. */
  readonly since?: number;
}

/** New content that was checked, and whose series are claimed. It ends with `accept` or `discard`. */
export interface Checked extends Omit<Parsed, 'families'> {
  readonly content: Buffer;
  readonly claim: SeriesClaim;
  /** What it was checked for. Undefined for a publication that was gone. */
  readonly location?: string;
}

/** What a later server needs of an open one that it does not find saved. */
export interface Standing extends Pick<Attr, 'mode' | 'uid' | 'gid'> {
  readonly state: 'present' | 'expired' | 'removed';
  readonly blank: boolean;
  /** The first releases did not record it. */
  readonly ino?: bigint;
  /** For one that has gone: what it held then, and where that ended in its log. */
  readonly content?: Bytes;
  readonly end?: number;
}

const WITHHELD = 'it is not valid with this change; only a user who may read it is told why';

/** The latest of each that is open. It stays the same object while it is true. */
const standings = new WeakMap<Publication, Standing>();

export const NOTHING: Parsed = { families: [] };

/**
 * A file that a publisher made. It is *blank* from its creation until its first writer has finished.
 * There can be 100,000, so its attributes and its count of changes are no objects of their own.
 */
export abstract class Publication extends ChangeCounter implements MemoryFile, Publisher, Owned {
  mode: number;
  uid: number;
  gid: number;
  atime: bigint;
  mtime: bigint;
  ctime: bigint;
  inodes?: unknown;
  blank = true;
  writers = 0;
  /** When it was updated, counted from START. */
  private since = 0;
  private state: Standing['state'] = 'present';
  private counted = 0;
  private readonly serial = newSerial();
  /** One that was open during a restart keeps its inode number, or `tail -F` would show it all again. */
  declare earlierIno?: bigint;

  constructor(
    public folder: PublicationFolder,
    public name: string,
    attr: Owned,
  ) {
    super();
    ({ mode: this.mode, uid: this.uid, gid: this.gid, atime: this.atime, mtime: this.mtime, ctime: this.ctime } = attr);
  }

  get store(): PublicationStore {
    return this.folder.store;
  }

  get updatedAt(): number {
    return this.blank ? 0 : START + this.since;
  }

  get changes(): ChangeCounter {
    return this;
  }

  get announcesAll(): boolean {
    return true;
  }

  get pushes(): boolean {
    return true;
  }

  /** How large it is, and how much memory it holds. */
  protected abstract get size(): number;
  get memory(): number {
    return this.size;
  }

  /** For the kind that is a log. */
  declare readonly log?: LogBuffer;

  /** How many lines were ever written, for the kind that counts them. */
  get lines(): number | undefined {
    return undefined;
  }

  /** For a value that is exported although its file is empty. */
  get lastGood(): string | undefined {
    return undefined;
  }

  abstract snapshot(): Buffer;
  protected abstract openHandle(flags: number, caller: Caller): Later<Handle>;
  /** What it would hold if it were cut to `size`. Undefined where that does nothing. */
  protected abstract truncated(size: number): Buffer | undefined;
  /** `path` is relative to its top folder. Throws a MetricError to refuse. */
  protected abstract parse(content: Buffer, path: string, replaced?: Publication): Parsed | Steps<Parsed>;
  /** Takes new content, and says whether that differs. */
  protected abstract keep(content: Buffer, lines?: number): boolean;

  /** What is to be kept of what a writer gave. Throws a MetricError to refuse. */
  protected digest?(content: Buffer): Steps<Buffer>;

  /** Only expiry, and a first writer who gives up, take a name away without the kernel's knowledge. */
  get caching(): Caching {
    return this.blank || !this.store.expiry.empty ? CACHE_NOTHING : CACHE_NAME;
  }

  /** Where it is in the stats tree. */
  get location(): string {
    return joinPath(this.folder.location, this.name);
  }

  /** The same as for its location, which need not be put together for this. */
  get isTemporary(): boolean {
    return this.folder.isTemporary || isTemporary(this.name);
  }

  get present(): boolean {
    return this.state === 'present';
  }

  path(): string {
    return this.store.shown(this.location);
  }

  label(): string {
    return spell(this.location);
  }

  showsTo(reader: Reader): boolean {
    return showsTo(this, reader);
  }

  getattr(): Attr {
    const { mode, uid, gid, atime, mtime, ctime } = this;
    const ino = this.earlierIno ?? inodeNumber(this.serial);
    return withSize({ ino, mode, nlink: 1, uid, gid, rdev: 0, size: 0, blocks: 0, atime, mtime, ctime }, this.size);
  }

  examinedBy(caller: Caller): Later<void> {
    return caller.uid === this.uid ? undefined : noteDenial(this.store, this.location, this, caller);
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (writes(flags) && !permits(this, constants.W_OK, caller)) throw mayNotWrite(this.path(), this);
    if (reads(flags) && !permits(this, constants.R_OK, caller)) fail('EACCES');
    return after(interruptible(this.store.arriving.get(this), caller), () => {
      // It was replaced or removed since the kernel looked. A reader may as well have come a moment earlier.
      if (!this.present && writes(flags)) {
        // The kernel has no third try, and does not say whether the open may create. Nearly every publisher's may.
        if (!caller.retry && !this.folder.children.has(this.name)) fail('ESTALE');
        return this.folder.create(this.name, flags, { mode: this.mode, umask: 0 }, caller);
      }
      if (this.blank && !writes(flags)) fail('ENOENT');
      return this.openHandle(flags, caller);
    });
  }

  /** The open that creates it is allowed whatever its mode. */
  created(flags: number, caller: Caller): Later<Handle> {
    return this.openHandle(flags, caller);
  }

  setattr(change: AttrChange, caller: Caller, handle?: Handle & { resize?(size: number): void }): Later<void> {
    const { size, atime, mtime } = change;
    if (
      !handle &&
      (size ?? atime ?? mtime) !== undefined &&
      caller.uid !== this.uid &&
      !permits(this, constants.W_OK, caller)
    )
      fail('EACCES');
    if (size !== undefined) {
      if (handle?.resize) return handle.resize(size);
      const content = this.truncated(size);
      return content && this.refusing(this, () => sliced(this.replace(content, caller)));
    }
    changeAttr(this, change, caller);
    if (this.blank || !this.present) return;
    // `touch` is a sign of life.
    if (mtime === 'now') this.updated(false);
    this.store.saver?.extended(this, caller);
  }

  /** Throws a MetricError if `written` is refused. A reason may quote old content, so not every writer is told it. */
  *offer(written: Buffer, author: Reader, location = this.location, replacing?: Publication): Steps<Checked> {
    // Parsing may ask what it exports now.
    if (this.store.catalog.restoring.isAhead) yield* this.store.catalog.restoring.finish();
    const [{ present }, isTold] = [this, this.showsTo(author)];
    try {
      const content = this.digest ? yield* this.digest(written) : written;
      const path = location.slice(location.indexOf('/') + 1);
      const reading = present ? this.parse(content, path, replacing) : NOTHING;
      const parsed = 'families' in reading ? reading : yield* reading;
      const { families, note, isFault, since } = isTemporary(location) ? NOTHING : parsed;
      const claim = yield* this.store.catalog.claim(this, families, { author, replacing });
      return {
        content,
        claim,
        isFault,
        since,
        note: note && !isTold ? WITHHELD : note,
        location: present ? location : undefined,
      };
    } catch (error) {
      throw error instanceof MetricError && !isTold ? new MetricError(error.line, WITHHELD, error.code) : error;
    }
  }

  /** False if things have changed since the offer was made, which is then discarded. */
  accept(offer: Checked, actor: Actor): boolean {
    try {
      this.revive();
      if (!this.holds(offer, this.location)) return false;
      this.export(offer, actor);
    } finally {
      this.discard(offer);
    }
    this.updated(this.keep(offer.content) || this.blank, offer.since);
    if (this.present) this.store.saver?.changed(this, actor);
    return true;
  }

  discard(offer: Checked): void {
    this.store.catalog.cancel(offer.claim);
  }

  *replace(content: Buffer, actor: Actor): Steps<void> {
    while (!this.accept(yield* this.offer(content, actor), actor));
  }

  /** Gives it a new name, in place of `replaced`, or throws and changes nothing. */
  move(folder: PublicationFolder, name: string, replaced: Publication | undefined, caller: Caller): Later<void> {
    const { arriving } = this.store;
    return after(arriving.get(this) ?? (replaced && arriving.get(replaced)), () =>
      this.refusing(this.placed(folder, name), () => sliced(this.moving(folder, name, caller))),
    );
  }

  /** Takes what an earlier mount left. It is kept even if it can no longer be exported. */
  restore(content: Buffer, updatedAt: number, lines?: number, lastGood?: string): void {
    if (lastGood !== undefined) this.restore(Buffer.from(lastGood), updatedAt);
    try {
      const offer = whole(this.offer(content, SERVER));
      this.store.catalog.commit(offer.claim, updatedAt);
      if (offer.isFault) this.store.refuse(this, new MetricError(1, offer.note ?? ''), SERVER);
      this.keep(offer.content, lines);
      this.updated(false, updatedAt);
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      this.keep(content, lines);
      this.updated(false, updatedAt);
      this.store.refuse(this, error, SERVER);
    }
  }

  /** The first half of `restore`, which is still to be called: it can be read, and has no series yet. */
  restoreContent(content: Buffer, updatedAt: number): void {
    this.keep(content);
    this.updated(false, updatedAt);
  }

  standing(): Standing {
    const [{ state, blank }, stood] = [this, standings.get(this)];
    if (stood?.state === state && stood.blank === blank) return stood;
    const { ino, mode, uid, gid } = this.getattr();
    const content = this.present ? undefined : new Bytes(this.snapshot());
    const standing = { state, blank, ino, mode, uid, gid, content, end: this.log?.end };
    standings.set(this, standing);
    return standing;
  }

  /** For one that is in no folder yet. One that was saved, and is not there, has expired. */
  standAs({ state, blank, content, end }: Standing): void {
    [this.state, this.blank] = [state === 'removed' ? state : 'expired', blank];
    if (content) this.keep(content.buffer);
    if (content && end !== undefined) this.log?.endAt(end);
    if (state === 'present' && blank) this.revive();
  }

  displaced(): void {
    const error = new MetricError(1, "it is no longer exported: it clashes with the application's metrics");
    this.store.refuse(this, error, SERVER);
  }

  remove(state: 'expired' | 'removed' = 'removed', actor?: Actor): void {
    if (!this.present) return;
    this.leave(state);
    if (!this.blank) this.store.saver?.removed(this, actor);
  }

  /** A writer has gone. If none ever finished, neither is the file. */
  writerLeft(): void {
    if (--this.writers > 0) return;
    standings.delete(this);
    if (this.blank) this.remove();
  }

  /** A writer that kept the file open past its expiry brings it back. */
  protected revive(): boolean {
    if (this.state !== 'expired' || this.folder.children.has(this.name) || this.folder.gone) return false;
    this.store.countFile(this.location, this);
    this.folder.set(this.name, this);
    this.state = 'present';
    return true;
  }

  protected refusing<T>(file: Placed, action: () => Later<T>): Later<T> {
    return recovering(action, (error) => {
      throw error instanceof MetricError ? this.store.refuse(file, error) : error;
    });
  }

  protected updated(changed: boolean, time = Date.now()): void {
    const { store, location } = this;
    const isAsMade = this.blank && this.atime === this.ctime;
    if (changed) this.mtime = this.ctime = now();
    // Times that are the same share their memory.
    if (changed && isAsMade) this.atime = this.mtime;
    [this.since, this.blank] = [Math.round(time - START), false];
    if (changed) this.announce();
    if (!this.present) return;
    store.bytes += this.memory - this.counted;
    this.counted = this.memory;
    const lifetime = store.expiry.find(location);
    this.expireIn(lifetime ? Math.min(time + lifetime - Date.now(), lifetime) : undefined);
  }

  private expireIn(ms: number | undefined): void {
    const { timers } = this.store;
    clearTimeout(timers.get(this));
    if (ms === undefined) timers.delete(this);
    else timers.set(this, setTimeout(() => this.remove('expired'), Math.max(ms, 1)).unref());
  }

  private placed(folder: PublicationFolder, name: string): Placed {
    const { mode, uid, gid } = this;
    return { mode, uid, gid, folder, location: joinPath(folder.location, name) };
  }

  private holds(offer: Checked, location: string): boolean {
    return offer.location === (this.present ? location : undefined) && this.store.catalog.holds(offer.claim);
  }

  private export({ claim, note, isFault, since }: Checked, actor: Actor, file: Placed = this): void {
    const [{ catalog, refused, activity }, { location }] = [this.store, file];
    catalog.commit(claim, since);
    if (refused.size > 0 && this.present) refused.delete(spell(location));
    if (isFault) this.store.refuse(file, new MetricError(1, note ?? ''));
    if (note) activity.failed(new Refusal('EINVAL', this.store.shown(location), note), actor);
  }

  private *moving(folder: PublicationFolder, name: string, caller: Caller): Steps<void> {
    const [from, to] = [this.location, joinPath(folder.location, name)];
    const occupant = () => folder.children.get(name) as Publication | undefined;
    let offer: Checked | undefined;
    for (let done = false; !done;) {
      const { version } = this;
      offer = this.blank ? undefined : yield* this.offer(this.snapshot(), caller, to, occupant());
      done = !offer || (this.holds(offer, to) && version === this.version);
      if (offer && done && this.present) this.export({ ...offer, isFault: false }, caller, this.placed(folder, name));
      if (offer) this.discard(offer);
    }
    if (!this.present) fail('ENOENT');
    // Where there is content, one record says both that it came and that the other went.
    if (this.blank) occupant()?.remove();
    else occupant()?.leave('removed');
    this.store.refused.delete(spell(from));
    this.folder.set(this.name, undefined);
    if (!this.blank && !this.isTemporary) this.store.renames++;
    [this.folder, this.name] = [folder, name];
    folder.set(name, this);
    if (this.blank) return;
    // The one that it replaced has taken the record of its own refusal with it.
    if (offer?.isFault) this.store.refuse(this, new MetricError(1, offer.note ?? ''));
    this.updated(false, offer?.since);
    this.store.saver?.changed(this, caller, from);
  }

  private leave(state: 'expired' | 'removed'): void {
    const { store } = this;
    this.state = state;
    this.expireIn(undefined);
    this.folder.set(this.name, undefined);
    store.catalog.withdraw(this);
    store.files--;
    store.bytes -= this.counted;
    this.counted = 0;
    if (!this.blank) store.refused.delete(this.label());
    this.announce();
  }
}
