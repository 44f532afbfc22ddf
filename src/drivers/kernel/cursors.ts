/** Open folders, and how far each has been listed. */
import type { Identity } from '../../sys/disk.js';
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
  @recorded private accessor start: number;
  /** For each entry from `start` to just after the last answer: where the listing has it. Names may go meanwhile. */
  @recorded private accessor places: (bigint | undefined)[];

  /** One that an earlier server opened has no `listing` yet. */
  constructor(
    readonly fh: number,
    readonly opener: Identity,
    public listing?: Listing,
    start: number = 0,
    places: (bigint | undefined)[] = [],
  ) {
    this.start = start;
    this.places = places;
  }

  toRecord() {
    const { uid, gid, pid } = this.opener;
    return ['cursor', this.fh, uid, gid, pid, this.start, this.places] as const;
  }

  listingOf(folder: Node): Later<Listing> {
    return (
      this.listing ??
      after(folder.opendir?.(callerFor(this.opener)) ?? fail('ENOTDIR'), (listing) => (this.listing = listing))
    );
  }

  seek(folder: Node, position: number): Later<Listing> {
    return after(this.listingOf(folder), (listing) => {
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

  private at(index: number): DirEntry | undefined {
    if (index >= this.window.length) this.window = this.window.concat(this.listing?.next() ?? []);
    return this.window[index];
  }
}

export class Cursors {
  lastFh = 0;
  private readonly byFh = new RootMap<number, Cursor>();

  constructor() {
    quotas.descriptors.countWith((add) => this.byFh.forEach(({ opener }) => add(opener.uid, 1)));
  }

  get(fh: number): Cursor {
    return this.byFh.get(fh) ?? fail('EBADF');
  }

  open(listing: Listing, { uid, gid, pid }: Identity): Cursor {
    return this.add(new Cursor(++this.lastFh, { uid, gid, pid }, listing));
  }

  add(cursor: Cursor): Cursor {
    this.byFh.set(cursor.fh, cursor);
    return cursor;
  }

  close(fh: number): void {
    const cursor = this.get(fh);
    cursor.listing?.close?.();
    this.byFh.delete(fh);
  }
}
