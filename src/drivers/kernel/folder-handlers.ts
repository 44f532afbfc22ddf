/** Listing folders. */
import { fail } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import type { Listing } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import { unpadding } from './padding.js';
import { padding } from './cursors.js';
import { ENTRY_OUT, FOPEN, MAX_TRANSFER } from './protocol.js';
import type { Request } from './request.js';

const DIRENT = 24;
/** Past this many entries only names are sent, so that listing a huge folder does not load all its inodes. */
const WITH_ATTRIBUTES = 20_000;
const DOTS = ['.', '..'];

export function folderHandlers(context: Context): Handlers {
  const { wire, cursors, caches } = context;
  const cursorOf = (request: Request) => cursors.get(request.u64(0));

  const list = (plus: boolean) => (request: Request) => {
    const [cursor, room] = [cursorOf(request), Math.min(request.u32(16), MAX_TRANSFER)];
    return after(cursor.seek(context.node(request), request.big(8)), (listing) => {
      const listed = cursor.take(room, plus ? ENTRY_OUT + DIRENT : DIRENT);
      const all = listed.map(({ name }) => name).filter((name) => !DOTS.includes(name));
      // git looks at each file before it lists their folder, and the kernel has those attributes still.
      const known = context.inodes.get(request.nodeId).namesCached >= cursor.start + all.length;
      const wanted = plus && cursor.start < WITH_ATTRIBUTES && !known;
      const names = wanted ? all.filter((name) => !caches.hasName(request.nodeId, name)) : [];
      const found = new Map(listing.entries?.(names, request).map((entry, index) => [names[index], entry]));
      const message = wire.begin();
      listed.forEach(({ name, ino, type }, index) => {
        const entry = found.get(name);
        if (entry && !unpadding(context, entry.node)) context.putEntry(message, request, name, entry);
        else if (plus) message.zeros(ENTRY_OUT);
        message
          .big(entry?.attr.ino ?? ino)
          .big(cursor.offsetAfter(index))
          .u32(name.length)
          .u32((entry?.attr.mode ?? type) >> 12);
        message.text(name).zeros(padding(name));
      });
      context.reply(request, message);
    });
  };

  return {
    opendir(request) {
      const { nodeId: id, pid, uid } = request;
      const reply = (flags: number, listing?: Listing) => {
        const { fh } = cursors.open(listing, request, flags ? id : undefined);
        context.reply(request, wire.begin().u64(fh).u32(flags).u32(0));
      };
      context.redirects.cancel(pid);
      const flags = caches.isListed(id, pid) ? FOPEN.CACHE_DIR | FOPEN.KEEP_CACHE : 0;
      // The kernel has checked the rights, or the one user has listed it before. Only root's differ from process to process.
      if (flags && (context.settings.allowOther || uid !== 0)) return reply(flags);
      return after(context.node(request).opendir?.(request) ?? fail('ENOTDIR'), (listing) =>
        reply(flags || (listing.seek && caches.beginListing(id, pid) ? FOPEN.CACHE_DIR : 0), listing),
      );
    },

    readdir: list(false),
    readdirplus: list(true),
    fsyncdir: (request) =>
      after(cursorOf(request).listingOf(context.node(request)), (listing) =>
        after(listing.sync?.(), () => context.reply(request)),
      ),

    releasedir(request) {
      cursors.close(request.u64(0));
      context.reply(request);
    },
  };
}
