/** Opening and closing files. */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { checkpoint } from '../../vfs/checkpoint.js';
import { fail, FsError } from '../../vfs/errors.js';
import { appends, executes, truncates, writes } from '../../vfs/flags.js';
import { after, ensuring, resuming, undoing } from '../../vfs/later.js';
import { CACHE_NOTHING, type Handle, type Later } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import type { KernelInode } from './inode.js';
import type { OpenReply } from './open-files.js';
import type { Request } from './request.js';

/** The release of a file that was just closed can fall behind the next open. */
const CLOSING_MS = 25;

export function openHandlers(context: Context): Handlers {
  const { inodes, files, redirects, wire } = context;

  function register(request: Request, flags: number, handle: Handle, inode: KernelInode, atHome: boolean): OpenReply {
    try {
      if (context.stopped) throw new FsError('ENOTCONN');
      return files.register(handle, inode, atHome, flags, request);
    } catch (error) {
      files.abandon(handle, inode);
      throw error;
    }
  }

  function accept(request: Request, flags: number, handle: Handle, inode: KernelInode, atHome: boolean): void {
    const reply = register(request, flags, handle, inode, atHome);
    context.reply(request, wire.begin().opened(reply));
  }

  /** The caller cannot be moved, so its handle makes do with direct I/O on the inode it came by. */
  function acceptUncached(request: Request, flags: number, handle: Handle, inode: KernelInode): void {
    files.attach(handle, inode, request, 'direct');
    accept(request, flags, handle, inode, false);
  }

  function place(request: Request, flags: number, handle: Handle, opened: KernelInode): void {
    const home = inodes.homeFor(handle, opened);
    if (home !== opened && (request.retry || request.pid === 0 || context.stopped)) {
      inodes.dropIfUnused(home);
      return acceptUncached(request, flags, handle, opened);
    }
    files.attach(handle, home, request, handle.io, !writes(flags) && context.caches.keepsPages(home, handle));
    if (home === opened) return accept(request, flags, handle, home, true);
    if (writes(flags)) context.watchers.seenTooEarly.delete(opened.node);
    // The file may change before the second try.
    if (handle.found) handle.found = undefined;
    redirects.begin(request.pid, { handle, flags, from: opened, to: home });
    wire.replyError(request.unique, 'ESTALE');
  }

  function open(request: Request): Later<void> {
    const inode = inodes.get(request.nodeId);
    const flags = request.u32(0);
    const parked = redirects.collect(request.pid);
    if (parked?.flags === flags && inode === parked.to) return accept(request, flags, parked.handle, inode, true);
    // A link in /proc/PID/fd leads to the same inode however often it is followed.
    if (parked?.flags === flags && inode === parked.from) {
      files.detach(parked.handle, parked.to);
      return acceptUncached(request, flags, parked.handle, inode);
    }
    if (parked) files.abandon(parked.handle, parked.to);
    // Only the request itself knows from here on that it is a second try.
    if (request.retry) checkpoint.keep(request);
    const proceed = () =>
      after(
        inode.subject(writes(flags) && (truncates(flags) || !appends(flags))).open?.(flags, request) ?? fail('EACCES'),
        (handle) => place(request, flags, handle, inode),
      );
    if (!executes(flags) || !files.hasWriterBeside(inode)) return proceed();
    const closed = sleep(CLOSING_MS).then(nextTurn);
    return resuming(closed, () => (files.hasWriterBeside(inode) ? fail('ETXTBSY') : proceed()), request);
  }

  return {
    open(request) {
      const pin = redirects.takePin(request.pid);
      const answer = () =>
        truncates(request.u32(0))
          ? context.truncations.during(inodes.get(request.nodeId).node, request, () => open(request))
          : open(request);
      return pin ? ensuring(answer, () => pin.release()) : answer();
    },

    create(request) {
      redirects.cancel(request.pid);
      const [flags, name] = [request.u32(0), request.name(16)];
      const mode = { mode: request.u32(4), umask: request.u32(8) };
      return after(context.node(request).create?.(name, flags, mode, request) ?? fail('EACCES'), (handle) => {
        const { node } = handle;
        const home = inodes.homeFor(handle);
        files.attach(handle, home, request);
        const found = undoing(
          () => (handle.found ??= handle.attr()),
          () => files.abandon(handle, home),
        );
        return after(found, (attr) => {
          home.told(attr);
          home.named = true;
          const reply = register(request, flags, handle, home, true);
          const caching = home === inodes.of(node)[0] ? node.caching : CACHE_NOTHING;
          context.reply(
            request,
            context.putEntry(wire.begin(), request, name, { node, attr }, home, caching).opened(reply),
          );
        });
      });
    },

    flush(request) {
      const file = files.get(request.u64(0));
      file.use();
      context.truncations.heardFrom(file.inode.node, request);
      if (file.handle.passthrough && writes(file.record.flags)) {
        files.changedThrough(file);
        wire.expireAttr(file.inode.id);
      }
      const flushed = ensuring(
        () => file.handle.flush?.(request, request.big(16)),
        () => file.progressed(),
      );
      return after(flushed, () => context.reply(request));
    },

    release(request) {
      const file = files.get(request.u64(0));
      if (writes(file.record.flags)) files.changedBeside(file.inode, file.handle.node, 'closed');
      // The kernel limits unanswered releases, so this one must not wait for a commit.
      files.release(request.u64(0));
      context.reply(request);
    },
  };
}
