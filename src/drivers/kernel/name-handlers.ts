/** Requests about names in a folder. */
import { helper } from '../../sys/linux/helper.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { fail } from '../../vfs/errors.js';
import { after, resuming } from '../../vfs/later.js';
import { CACHE_NOTHING, RENAME_EXCHANGE, type Entry, type Later, type Node } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import { unpadding } from './padding.js';
import type { Request } from './request.js';
import type { Unbound } from './unbound.js';

export function nameHandlers(context: Context, unbound: Unbound): Handlers {
  const { inodes, redirects, wire, caches } = context;

  const made = (request: Request, name: string, entry: Later<Entry> | undefined) =>
    after(entry ?? fail('EPERM'), (found) => context.replyEntry(request, name, found));

  /** A later server finds what is in such a folder by its name. */
  const goesByName = (folder: Node) => checkpoint.enabled && folder.reopen !== undefined;

  const remove = (kind: 'unlink' | 'rmdir') => (request: Request) => {
    const [folder, name] = [context.node(request), request.name(0)];
    return after(folder[kind] ? folder[kind](name, request) : fail('EPERM'), () => {
      caches.removed(request.nodeId, name);
      if (goesByName(folder)) context.files.checkStandings();
      context.reply(request);
    });
  };

  const rename = (request: Request, flags: number, [name, newName]: [string, string]) => {
    const [from, to] = [context.node(request), inodes.get(request.u64(0))];
    return after(goesByName(from) ? from.lookup?.(name, request) : undefined, (moved) => {
      if (moved) unbound.found(request.nodeId, name, moved);
      return after(from.rename ? from.rename(name, to.node, newName, flags, request) : fail('EPERM'), () => {
        for (const inode of moved ? inodes.of(moved.node) : []) [inode.parent, inode.name] = [to.id, newName];
        if (moved) context.files.checkStandings();
        caches.renamed(request.nodeId, name, to.id, newName);
        if (flags & RENAME_EXCHANGE) caches.renamed(to.id, newName, request.nodeId, name);
        else caches.removed(request.nodeId, name);
        context.reply(request);
      });
    });
  };

  const forget = (id: number, count: number) => {
    inodes.forget(id, count);
    if (!inodes.has(id)) caches.forgotten(id);
  };

  function lookup(request: Request, hasWaited = false): Later<void> {
    const name = request.name(0);
    const folder = inodes.get(request.nodeId);
    return after(folder.node.lookup?.(name, request), (entry) => {
      if (!entry) {
        redirects.missed(request.pid, name);
        const seconds = caches.forMissing(folder, name);
        if (seconds === 0) return wire.replyError(request.unique, 'ENOENT');
        return context.reply(request, wire.begin().noEntry(seconds));
      }
      const drop = hasWaited ? undefined : unpadding(context, entry.node);
      if (drop) return resuming(drop, () => lookup(request, true), request);
      unbound.found(request.nodeId, name, entry);
      folder.noteFound(entry.node.caching.name);
      const parked = redirects.destination(request.pid, request.nodeId, name, entry);
      if (!parked) {
        if (entry.node.identity && entry.node.caching.name === 0 && request.pid !== helper.pid)
          context.watchers.seenTooEarly.add(entry.node);
        redirects.found(request.pid, name, inodes.main(entry.node), entry.attr.mode);
        return context.replyEntry(request, name, entry);
      }
      // Nobody else may find this inode under the name, so the kernel must not remember it.
      const own = { node: parked.to.node, attr: parked.handle.attr() };
      context.reply(request, context.putEntry(wire.begin(), request, name, own, parked.to, CACHE_NOTHING));
    });
  }

  return {
    lookup: (request) => lookup(request),

    forget: (request) => forget(request.nodeId, request.u64(0)),

    batch_forget(request) {
      for (let index = 0, count = request.u32(0); index < count; index++) {
        forget(request.u64(8 + index * 16), request.u64(16 + index * 16));
      }
    },

    mknod(request) {
      const name = request.name(16);
      const mode = { mode: request.u32(0), umask: request.u32(8) };
      return made(request, name, context.node(request).mknod?.(name, mode, request.u32(4), request));
    },

    mkdir(request) {
      const name = request.name(8);
      return made(
        request,
        name,
        context.node(request).mkdir?.(name, { mode: request.u32(0), umask: request.u32(4) }, request),
      );
    },

    symlink(request) {
      const [name, target] = request.names(0);
      return made(request, name, context.node(request).symlink?.(name, target, request));
    },

    link(request) {
      const name = request.name(8);
      const existing = inodes.get(request.u64(0)).node;
      return made(request, name, context.node(request).link?.(name, existing, request));
    },

    unlink: remove('unlink'),
    rmdir: remove('rmdir'),
    rename: (request) => rename(request, 0, request.names(8)),
    rename2: (request) => rename(request, request.u32(8), request.names(16)),
  };
}
