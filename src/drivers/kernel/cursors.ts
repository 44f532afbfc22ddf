/** Open folders, and how far each has been listed. */
import type { Identity } from '../../sys/disk.js';
import { SERVER } from '../../vfs/attr.js';
import { callerFor } from '../../vfs/callers.js';
import { recorded, RootMap } from '../../vfs/checkpoint.js';
import { fail } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import { quotas } from '../../vfs/quotas.js';
import type { DirEntry, Later, Listing, Node } from '../../vfs/types.js';

export const padding = (name: string): number => -name.length & 7;

/** Numbers a listing's entries, and keeps those that the kernel may ask for again. */
export class Cursor {
  private window: DirEntry[] = [];
  private used = false;
  @recorded accessor start: number;
  /** For each entry from `start` to just after the last answer: where the listing has it. Names may go meanwhile. */
  @recorded private accessor places: (bigint | undefined)[];

  /** One that an earlier server opened has no `listing` yet, and nor has one that the kernel's cache may do for. */
  constructor(
    readonly fh: number,
    readonly opener: Identity,
    /**
     * Its folder, if the kernel may cache the listing. One reader's listing then goes on in another's, so they must all
     * go by the source's own places, and not by numbers.
     */
    readonly cached?: number,
    public listing?: Listing,
    start: number = 0,
    places: (bigint | undefined)[] = [],
  ) {
    this.start = start;
    this.places = places;
  }

  toRecord() {
    const { uid, gid, pid } = this.opener;
    return ['cursor', this.fh, uid, gid, pid, this.start, this.places, this.cached] as const;
  }

  listingOf(folder: Node): Later<Listing> {
    if (this.listing) return this.listing;
    // The right to list it was checked at the open.
    const opener = callerFor(this.cached ? SERVER : this.opener);
    return after(folder.opendir?.(opener) ?? fail('ENOTDIR'), (listing) => (this.listing = listing));
  }

  seek(folder: Node, offset: bigint): Later<Listing> {
    return after(this.listingOf(folder), (listing) => {
      if (this.cached) return this.seekPlace(listing, offset);
      const position = Number(offset);
      const place = position === 0 ? undefined : this.places[position - this.start];
      if (!this.used && place !== undefined) listing.seek?.(place);
      if (!this.used) this.start = place !== undefined && listing.seek ? position : 0;
      const again = this.used && (position < this.start || position === 0);
      this.used = true;
      if (again) [this.start, this.window] = [0, []];
      return after(again ? listing.rewind() : undefined, () => {
        while (this.start < position && this.at(0)) this.start += this.window.splice(0, position - this.start).length;
        this.places = [place];
        return listing;
      });
    });
  }

  /** The entries from here on that fit in `room` bytes. */
  take(room: number, overhead: number): DirEntry[] {
    const entries: DirEntry[] = [];
    for (let entry = this.at(0); entry; entry = this.at(entries.length)) {
      room -= overhead + entry.name.length + padding(entry.name);
      if (room < 0) break;
      entries.push(entry);
    }
    this.places = [...this.places, ...entries.map(({ next }) => next)];
    return entries;
  }

  /** The offset that goes on after one of the entries just taken. */
  offsetAfter(index: number): bigint {
    return (this.cached ? this.places[index + 1] : undefined) ?? BigInt(this.start + index + 1);
  }

  private seekPlace(listing: Listing, place: bigint): Listing {
    const given = this.used && place !== 0n ? this.places.indexOf(place) : -1;
    if (given < 0 && (this.used || place !== 0n)) listing.seek?.(place);
    this.start = given < 0 ? 0 : this.start + given;
    this.window.splice(0, given < 0 ? Infinity : given);
    [this.used, this.places] = [true, [place]];
    return listing;
  }

  private at(index: number): DirEntry | undefined {
    if (index >= this.window.length) this.window = this.window.concat(this.listing?.next() ?? []);
    return this.window[index];
  }
}

export class Cursors {
  lastFh = 0;
  private readonly byFh = new RootMap<number, Cursor>();
  private readonly onCache = new Map<number, number>();

  constructor() {
    quotas.descriptors.countWith((add) => this.byFh.forEach(({ opener }) => add(opener.uid, 1)));
  }

  get(fh: number): Cursor {
    return this.byFh.get(fh) ?? fail('EBADF');
  }

  open(listing: Listing | undefined, { uid, gid, pid }: Identity, cached?: number): Cursor {
    return this.add(new Cursor(++this.lastFh, { uid, gid, pid }, cached, listing));
  }

  /** Whether any of them may be answered from the kernel's cache of a folder. */
  readCacheOf(folder: number): boolean {
    return this.onCache.has(folder);
  }

  add(cursor: Cursor): Cursor {
    this.byFh.set(cursor.fh, cursor);
    this.count(cursor, 1);
    return cursor;
  }

  close(fh: number): void {
    const cursor = this.get(fh);
    cursor.listing?.close?.();
    this.byFh.delete(fh);
    this.count(cursor, -1);
  }

  private count({ cached }: Cursor, step: number): void {
    if (!cached) return;
    const count = (this.onCache.get(cached) ?? 0) + step;
    if (count > 0) this.onCache.set(cached, count);
    else this.onCache.delete(cached);
  }
}
