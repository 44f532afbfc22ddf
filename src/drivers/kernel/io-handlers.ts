/** Requests on an open file. */
import { constants } from 'node:fs';
import { LOCK_TYPES } from '../../sys/linux/locks.js';
import { checkExtent, LARGEST_FILE } from '../../vfs/attr.js';
import { fail } from '../../vfs/errors.js';
import { appends } from '../../vfs/flags.js';
import { after, resuming } from '../../vfs/later.js';
import type { Handle, Later, LockRequest, Transfer } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import type { OpenFile } from './open-file.js';
import { dropPadding, notePadding } from './padding.js';
import type { PageShadow } from './page-shadow.js';
import { FSYNC_DATA_ONLY, HAS_LOCK_OWNER, LK_FLOCK, POLL, POLL_SCHEDULE_NOTIFY, WRITE_CACHE } from './protocol.js';
import type { Request } from './request.js';

const SEEK_DATA = 3;

/** READ and WRITE have the same layout. */
function transferOf(request: Request, paging: boolean): Transfer {
  const owner = request.u32(20) & HAS_LOCK_OWNER ? request.big(24) : undefined;
  return { caller: request, flags: request.u32(32), paging, owner };
}

function lockOf(request: Request): LockRequest {
  return {
    kind: request.u32(40) & LK_FLOCK ? 'flock' : 'fcntl',
    type: LOCK_TYPES[request.u32(32)] ?? fail('EINVAL'),
    owner: request.big(8),
    start: request.big(16),
    end: request.big(24),
    pid: request.u32(36),
  };
}

function seekWithoutHoles(handle: Handle, offset: number, to: 'data' | 'hole'): number {
  const { size } = handle.attr();
  if (offset >= size) fail('ENXIO');
  return to === 'data' ? offset : size;
}

/** The shadow tells them only once. */
function runsOf(request: Request, shadow: PageShadow | undefined, offset: number, data: Buffer) {
  const runs = shadow && ((request.noted as [number, number][] | undefined) ?? shadow.changes(offset, data));
  if (runs) request.note(runs);
  return runs;
}

async function writeRuns(handle: Handle, data: Buffer, offset: number, runs: [number, number][], transfer: Transfer) {
  for (const [start, end] of runs)
    for (let at = start; at < end;)
      at += await (handle.write?.(data.subarray(at, end), offset + at, transfer) ?? fail('EBADF'));
  return data.length;
}

export function ioHandlers(context: Context): Handlers {
  const { files, wire, activity, truncations } = context;
  const fileOf = (request: Request) => files.get(request.u64(0));

  const setLock = (wait: boolean) => (request: Request) => {
    const file = fileOf(request);
    const lock = lockOf(request);
    request.unbounded = true;
    const taken = file.handle.lock ? file.handle.lock(lock, wait, request) : fail('ENOLCK');
    const seen = lock.type === 'unlock' ? taken : resuming(taken, () => files.catchUp(file));
    return after(seen, () => context.reply(request));
  };

  function read(request: Request, file: OpenFile, offset: number, size: number, transfer: Transfer): Later<void> {
    const { handle, inode, record } = file;
    if (inode.use?.drop) inode.use.drop.refilled = true;
    const backing = handle.io === 'shared' && !handle.served && !inode.shadow ? handle.backing : undefined;
    if (backing !== undefined && wire.replyFrom(request.unique, backing, offset, size))
      return activity.read(record, size, request);
    return after(handle.read?.(size, offset, transfer) ?? fail('EBADF'), (data) => {
      if (transfer.paging) inode.shadow?.filled(offset, size, data);
      if (transfer.paging && data.length < size) notePadding(inode, offset + data.length);
      activity.read(record, data.length, request);
      file.progressed();
      wire.replyData(request.unique, data);
    });
  }

  return {
    read(request) {
      const file = fileOf(request);
      const [offset, size] = [request.u64(8), request.u32(16)];
      if (offset + size > LARGEST_FILE) return context.reply(request);
      request.unbounded = file.handle.io === 'stream';
      // Only a program's own read carries a lock owner.
      const transfer = transferOf(request, !(request.u32(20) & HAS_LOCK_OWNER));
      truncations.heardFrom(file.inode.node, request);
      const cut = transfer.paging ? truncations.before(file, offset + size) : undefined;
      return resuming(cut, () => read(request, file, offset, size, transfer), request);
    },

    write(request) {
      const file = fileOf(request);
      file.use();
      truncations.heardFrom(file.inode.node, request);
      if (file.inode.use?.drop) file.inode.use.drop.refilled = true;
      checkExtent(request.u64(8) + request.u32(16));
      const transfer = transferOf(request, (request.u32(20) & WRITE_CACHE) !== 0);
      const [offset, data] = [request.u64(8), request.bytes(40, request.u32(16))];
      const runs = transfer.paging ? runsOf(request, file.inode.shadow, offset, data) : undefined;
      const written = runs
        ? writeRuns(file.handle, data, offset, runs, transfer)
        : (file.handle.write?.(data, offset, transfer) ?? fail('EBADF'));
      // Only for cached writes does the kernel follow O_SYNC with an fsync of its own.
      const owesSync = file.uncached && (transfer.flags & constants.O_DSYNC) !== 0;
      const done = owesSync ? after(written, (count) => after(file.handle.fsync?.(false), () => count)) : written;
      return after(done, (count) => {
        activity.wrote(file.record, count, request);
        file.progressed();
        files.changedThrough(file, appends(transfer.flags) && !transfer.paging ? count : 0);
        const dropped = transfer.paging ? undefined : dropPadding(context, file);
        return after(dropped, () => context.reply(request, wire.begin().u32(count).u32(0)));
      });
    },

    fsync(request) {
      const file = fileOf(request);
      return after(file.handle.fsync?.((request.u32(8) & FSYNC_DATA_ONLY) !== 0), () => {
        file.progressed();
        context.reply(request);
      });
    },

    fallocate(request) {
      const file = fileOf(request);
      if (!file.handle.allocate) fail('EOPNOTSUPP');
      checkExtent(request.u64(8) + request.u64(16));
      return after(file.handle.allocate(request.u32(24), request.u64(8), request.u64(16), request), () => {
        files.changedThrough(file);
        context.reply(request);
      });
    },

    lseek(request) {
      const { handle } = fileOf(request);
      const [offset, to] = [request.u64(8), request.u32(16) === SEEK_DATA ? 'data' : 'hole'] as const;
      context.reply(request, wire.begin().u64(handle.seek?.(offset, to) ?? seekWithoutHoles(handle, offset, to)));
    },

    poll(request) {
      const pollHandle = request.big(8);
      const wake = request.u32(16) & POLL_SCHEDULE_NOTIFY ? () => wire.wakePoll(pollHandle) : undefined;
      const file = fileOf(request);
      if (wake) file.polledAs(pollHandle);
      const { readable, changed } = file.handle.poll?.(wake) ?? { readable: true, changed: false };
      context.reply(
        request,
        wire
          .begin()
          .u32(POLL.OUT | (readable ? POLL.IN : 0) | (changed ? POLL.PRI | POLL.ERR : 0))
          .u32(0),
      );
    },

    getlk(request) {
      const asked = lockOf(request);
      const { start, end, type, pid } = fileOf(request).handle.testLock?.(asked) ?? { ...asked, type: 'unlock' };
      context.reply(request, wire.begin().big(start).big(end).u32(LOCK_TYPES.indexOf(type)).u32(pid));
    },

    setlk: setLock(false),
    setlkw: setLock(true),
  };
}
