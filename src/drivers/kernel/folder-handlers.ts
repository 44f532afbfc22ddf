/** Listing folders. */
import { fail } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import type { DirEntry, Later, Listing } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import { ENTRY_OUT, MAX_TRANSFER } from './protocol.js';
import type { Request } from './request.js';

const DIRENT = 24;
/** Past this many entries only names are sent, so that listing a huge folder does not load all its inodes. */
const WITH_ATTRIBUTES = 20_000;
const DOTS = ['.', '..'];

const padding = (name: string) => -name.length & 7;

/** Numbers a listing's entries, and keeps those that the kernel may ask for again. */
class Cursor {
  private start = 0;
  private window: DirEntry[] = [];
  private used = false;

  constructor(readonly listing: Listing) {}

  seek(position: number): Later<void> {
    const again = this.used && (position < this.start || position === 0);
    this.used = true;
    if (again) [this.start, this.window] = [0, []];
    return after(again ? this.listing.rewind() : undefined, () => {
      while (this.start < position && this.at(0)) this.start += this.window.splice(0, position - this.start).length;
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
    return entries;
  }

  private at(index: number): DirEntry | undefined {
    if (index >= this.window.length) this.window = this.window.concat(this.listing.next());
    return this.window[index];
  }
}

export function folderHandlers(context: Context): Handlers {
  const { wire } = context;
  const cursors = new Map<number, Cursor>();
  let lastFh = 0;
  const cursorOf = (request: Request) => cursors.get(request.u64(0)) ?? fail('EBADF');

  const list = (plus: boolean) => (request: Request) => {
    const [cursor, position, room] = [cursorOf(request), request.u64(8), Math.min(request.u32(16), MAX_TRANSFER)];
    return after(cursor.seek(position), () => {
      const listed = cursor.take(room, plus ? ENTRY_OUT + DIRENT : DIRENT);
      const all = listed.map(({ name }) => name).filter((name) => !DOTS.includes(name));
      // git looks at each file before it lists their folder, and the kernel has those attributes still.
      const known = context.inodes.get(request.nodeId).namesCached >= position + all.length;
      const names = plus && position < WITH_ATTRIBUTES && !known ? all : [];
      const found = new Map(cursor.listing.entries?.(names, request).map((entry, index) => [names[index], entry]));
      const message = wire.begin();
      listed.forEach(({ name, ino, type }, index) => {
        const entry = found.get(name);
        if (entry) context.putEntry(message, request.nodeId, name, entry);
        else if (plus) message.zeros(ENTRY_OUT);
        message
          .big(entry?.attr.ino ?? ino)
          .u64(position + index + 1)
          .u32(name.length)
          .u32((entry?.attr.mode ?? type) >> 12);
        message.text(name).zeros(padding(name));
      });
      context.reply(request, message);
    });
  };

  return {
    opendir(request) {
      context.redirects.cancel(request.pid);
      return after(context.node(request).opendir?.(request) ?? fail('ENOTDIR'), (listing) => {
        cursors.set(++lastFh, new Cursor(listing));
        context.reply(request, wire.begin().u64(lastFh).u32(0).u32(0));
      });
    },

    readdir: list(false),
    readdirplus: list(true),
    fsyncdir: (request) => after(cursorOf(request).listing.sync?.(), () => context.reply(request)),

    releasedir(request) {
      cursorOf(request).listing.close?.();
      cursors.delete(request.u64(0));
      context.reply(request);
    },
  };
}
