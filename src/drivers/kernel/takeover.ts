/** Bringing back what the kernel has from an earlier server, and the requests that it still waits for. */
import fs from 'node:fs';
import { checkpoint } from '../../vfs/checkpoint.js';
import { Refusal } from '../../vfs/errors.js';
import type { RecordOf, Revival } from '../../vfs/revival.js';
import type { Handle } from '../../vfs/types.js';
import { messagesIn } from './buffers.js';
import { CachedName } from './caches/invalidations.js';
import type { Context, Device, LastAnswer } from './context.js';
import { Cursor } from './cursors.js';
import { Pack } from './dormant.js';
import { KernelInode, Use } from './inode.js';
import { OpenFile } from './open-file.js';
import { PageShadow, type ShadowPage } from './page-shadow.js';
import { ALL_OPCODES, ROOT_ID } from './protocol.js';
import { Redirect } from './redirects.js';
import { Request } from './request.js';
import { Absent, MISSING, type Unbound } from './unbound.js';

/** More than a server can have registered without recording them. */
const UNRECORDED_BACKINGS = 8;

function reviveFiles(context: Context, unbound: Unbound, revival: Revival): void {
  const { inodes, files, activity, wire } = context;
  const restored: KernelInode[] = [];
  const attach = (handle: Handle, inode: KernelInode) => {
    inode.use ??= new Use('direct');
    (inode.use.handles ??= new Set()).add(handle);
  };

  revival.define<PageShadow>('shadow', ([, whole]) => new PageShadow(whole));
  revival.define<ShadowPage>('shadow page', ([, shadow, page, from, bytes]) => shadow.set(page, from, bytes));

  revival.define<Pack>('dormant inodes', ([, bytes, woken]) => inodes.dormant.add(new Pack(bytes, woken)));

  revival.define<KernelInode>('inode', (record) => {
    const [, id, node, lookups, parent, name, type, findable, named, successor, use] = record;
    if (id === ROOT_ID) return inodes.get(id);
    const inode = Object.assign(new KernelInode(id, MISSING), { lookups, parent, name, type, findable, named });
    inode.successor = successor;
    if (use) inode.use = new Use(...use);
    inode.distrust();
    inodes.restore(inode);
    if (node) inodes.bind(inode, node);
    else unbound.addInode(inode);
    if (use || lookups <= 0) restored.push(inode);
    return inode;
  });

  revival.define<OpenFile>('open file', ([, fh, recorded, inode, uncached, opener, passthrough, pollHandle, state]) => {
    const [uid, gid, pid, flags, since, used] = opener;
    const handle = gid === undefined ? context.watchers.newHandle() : (recorded ?? new Absent(state));
    if (passthrough) handle.passthrough = true;
    if (recorded && inode.node === MISSING) inodes.bind(inode, recorded.node);
    if (handle instanceof Absent && !state) handle.flush = () => handle.refuse();
    attach(handle, inode);
    const record =
      gid === undefined ? undefined : Object.assign(activity.opened(handle, flags, { uid, pid }), { since, used });
    const file = new OpenFile(fh, handle, inode, uncached, record, gid, state);
    files.add(file);
    if (state) unbound.addFile(file);
    if (pollHandle !== undefined) {
      file.polledAs(pollHandle);
      revival.resume(0, () => wire.wakePoll(pollHandle));
    }
    return file;
  });

  revival.define<Redirect>('redirect', ([, thread, given, suspicion]) => {
    const parked = given?.handle && given;
    const redirect = new Redirect(thread, parked, suspicion);
    if (parked) attach(parked.handle, parked.to);
    context.redirects.note(redirect);
    return redirect;
  });

  revival.define<Cursor>('cursor', ([, fh, uid, gid, pid, start, places, cached]) =>
    context.cursors.add(new Cursor(fh, { uid, gid, pid }, cached, undefined, start, places)),
  );

  const names: CachedName[] = [];
  revival.define<CachedName>('cached name', ([, folder, name]) => {
    const cached = new CachedName(folder, name);
    checkpoint.keep(cached);
    names.push(cached);
    return cached;
  });
  revival.resume(0, () => void context.caches.sweep(names));

  revival.recover(Infinity, () => unbound.reopenMovable());

  // An inode's only handle may have been parked, and have left no record.
  revival.resume(0, () => {
    for (const inode of restored.filter(({ handles }) => !handles)) {
      const nothing = context.watchers.newHandle();
      attach(nothing, inode);
      files.detach(nothing, inode);
    }
  });
}

/** The request that was being carried out, or that has left word of how far it came, goes first. */
const rankOf = ({ waited, noted }: Request) => Number(waited && noted === undefined);

/** The request that was being carried out is the suspect. If the next server spun too, so are those that waited. */
const mayHaveSpun = ({ opcode, waited }: Request, spins: number) =>
  spins > Number(waited) && opcode !== ALL_OPCODES.release && opcode !== ALL_OPCODES.releasedir;

function refuseSuspect({ activity, wire }: Context, request: Request): void {
  const reason = 'the server was spinning with this call under way, so it is not tried again';
  activity.failed(new Refusal('EIO', '', reason), request);
  wire.replyError(request.unique, 'EIO');
  checkpoint.expire(request);
}

/** `start` gets the requests to serve before any new one. */
export function takeOver(
  context: Context,
  unbound: Unbound,
  device: Device,
  revival: Revival,
  start: (requests: Request[]) => void,
): void {
  const { wire, backing } = context;
  const records = new Map<number, RecordOf<Request>>();
  let [answered, buffers] = [0, -1];
  reviveFiles(context, unbound, revival);

  revival.define<Context>('connection', ([, saved]) => {
    [context.agreed, context.helpers, backing.off] = [saved.agreed, saved.helpers, saved.noPassthrough];
    buffers = revival.descriptor(saved.buffers ?? -1);
    return context;
  });
  revival.define<LastAnswer>('answer', ([, unique, lastFh, lastCursor, lastBacking]) => {
    [answered, context.files.lastFh, context.cursors.lastFh, backing.lastId] = [
      unique,
      lastFh,
      lastCursor,
      lastBacking,
    ];
    revival.recover(0, () => {
      for (let id = lastBacking + 1; id <= lastBacking + UNRECORDED_BACKINGS; id++) backing.unregister(id);
    });
    return context.lastAnswer;
  });
  revival.define<Request>('request', (record) => void records.set(record[1], record));

  revival.atLast(() => {
    // Sending it twice does no harm, so this need not wait until the earlier checkpoint is given up.
    for (const answer of messagesIn(buffers, (unique, isAnswer) => isAnswer && unique === answered).values())
      device.send(answer, answer.length);
    const pending = messagesIn(buffers, (unique, isAnswer) => !isAnswer && unique % 2 === 0 && wire.isPending(unique));
    for (const [, unique, bytes] of records.values()) if (bytes && wire.isPending(unique)) pending.set(unique, bytes);
    const requests = [...pending].map(([unique, bytes]) => {
      const [, , , retry = false, waited = false, noted] = records.get(unique) ?? [];
      const request = Object.assign(Request.replay(bytes), { retry, waited, noted });
      checkpoint.keep(request);
      return request;
    });
    fs.closeSync(buffers);
    revival.resume(Infinity, () => {
      const suspects = requests.filter((request) => mayHaveSpun(request, revival.spins));
      for (const request of suspects) refuseSuspect(context, request);
      const others = requests.filter((request) => !mayHaveSpun(request, revival.spins));
      start(others.sort((a, b) => rankOf(a) - rankOf(b) || a.unique - b.unique));
    });
  });
}
