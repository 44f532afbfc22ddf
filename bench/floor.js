// `floor.js SOURCE MOUNTPOINT`: about the least that a server can do, and still be asked all that livefs is asked for plain
// files. It has livefs's loop, cache times and kernel passthrough, and none of its checks or features. It is safe only for
// the benchmark's own work. Where it misses a target, only fewer requests could let livefs meet that.
import fs from 'node:fs';
import { ALL_OPCODES, FATTR, FOPEN, INIT, MAX_TRANSFER } from '../dist/drivers/kernel/protocol.js';
import { Request } from '../dist/drivers/kernel/request.js';
import { Message } from '../dist/drivers/kernel/wire.js';
import { errnoOfCode } from '../dist/sys/errno.js';
import { linuxDisk } from '../dist/sys/linux/disk.js';
import { FuseDevice } from '../dist/sys/linux/fuse-device.js';
import { MountFlags } from '../dist/sys/mount-flags.js';
import { fromTimespec } from '../dist/sys/time.js';
import { BRIEFLY } from '../dist/vfs/types.js';

const [source, mountpoint] = process.argv.slice(2);
const top = linuxDisk.top(source);
const device = FuseDevice.mount({
  mountpoint,
  label: 'floor',
  allowOther: true,
  flags: new MountFlags([]),
  maxRead: MAX_TRANSFER,
});
const [buffer, answer] = [Buffer.alloc(MAX_TRANSFER * 2), new Message(Buffer.alloc(MAX_TRANSFER))];
const nodes = [undefined, { id: 1, path: '.' }];
const byPath = new Map();
const listings = new Map();

const nodeOf = (request) => nodes[request.nodeId];
const pathOf = (request, at) => `${nodeOf(request).path}/${request.name(at)}`;
const statOf = ({ fds, path }) => (fds?.length ? linuxDisk.ref(fds[0]).stat() : top.statOf(path));

function entry(path, stat = top.statOf(path)) {
  if (!stat) return 'ENOENT';
  if (!byPath.has(path)) byPath.set(path, (nodes[nodes.length] = { id: nodes.length, path, fds: [] }));
  return answer.entry(byPath.get(path).id, stat, BRIEFLY, BRIEFLY);
}

function opened(node, fd) {
  if (node.fds.push(fd) === 1) node.backingId = device.openBacking(fd);
  answer.opened({ fh: fd, flags: FOPEN.PASSTHROUGH, backingId: node.backingId });
}

const HANDLERS = {
  init(request) {
    const wanted = ['ATOMIC_O_TRUNC', 'PARALLEL_DIROPS', 'INIT_EXT'].reduce((all, name) => all | (1 << INIT[name]), 0);
    answer.u32(7).u32(40).u32(request.u32(8)).u32(wanted).u16(65535).u16(65535).u32(MAX_TRANSFER).zeros(8);
    answer
      .u32(1 << (INIT.PASSTHROUGH - 32))
      .u32(1)
      .zeros(24);
  },
  lookup: (request) => entry(pathOf(request, 0)),
  getattr: (request) => answer.attrOut(statOf(nodeOf(request)), BRIEFLY),
  getxattr: () => 'ENODATA',
  setattr(request) {
    const [node, valid] = [nodeOf(request), request.u32(0)];
    const ref = node.fds?.length ? linuxDisk.ref(node.fds[0]) : linuxDisk.reach(top, node.path);
    if (valid & FATTR.SIZE) fs.truncateSync(ref.locator(), request.u64(16));
    if (valid & FATTR.MODE) ref.chmod(request.u32(68) & 0o7777);
    if (valid & FATTR.UID) ref.chown(request.u32(76), request.u32(80));
    if (valid & FATTR.MTIME) ref.utimes(undefined, fromTimespec(request.big(40), request.u32(60)));
    answer.attrOut(ref.stat(), BRIEFLY);
    ref.close();
  },
  mkdir: (request) => (top.mkdir(pathOf(request, 8), request.u32(0)), entry(pathOf(request, 8))),
  link(request) {
    fs.linkSync(`${source}/${nodes[request.u64(0)].path}`, `${source}/${pathOf(request, 8)}`);
    return entry(pathOf(request, 8));
  },
  unlink: (request) => (top.unlink(pathOf(request, 0)), byPath.delete(pathOf(request, 0))),
  rename(request) {
    const [from, to] = [pathOf(request, 8), `${nodes[request.u64(0)].path}/${request.names(8)[1]}`];
    top.rename(from, top, to);
    byPath.set(to, Object.assign(byPath.get(from), { path: to })).delete(from);
  },
  create(request) {
    const path = pathOf(request, 16);
    const fd = top.open(path, request.u32(0), request.u32(4));
    entry(path, linuxDisk.ref(fd).stat());
    opened(byPath.get(path), fd);
  },
  open: (request) => opened(nodeOf(request), top.open(nodeOf(request).path, request.u32(0))),
  flush() {},
  fsync: (request) => fs.fdatasyncSync(request.u64(0)),
  release(request) {
    const node = nodeOf(request);
    node.fds = node.fds.filter((fd) => fd !== request.u64(0));
    if (node.fds.length === 0) device.closeBacking(node.backingId);
    fs.closeSync(request.u64(0));
  },
  opendir: (request) => answer.u64(top.open(nodeOf(request).path, 0)).u64(0),
  readdir(request) {
    const [fd, position] = [request.u64(0), request.u64(8)];
    if (position === 0) listings.set(fd, fs.readdirSync(`/proc/self/fd/${fd}`, { withFileTypes: true }));
    for (const [index, each] of listings.get(fd).slice(position).entries()) {
      if (answer.length + each.name.length + 32 > request.u32(16)) break;
      answer
        .u64(1)
        .u64(position + index + 1)
        .u32(each.name.length)
        .u32(each.isDirectory() ? 4 : 8);
      answer.text(each.name).zeros(-each.name.length & 7);
    }
  },
  fsyncdir: (request) => fs.fsyncSync(request.u64(0)),
  releasedir: (request) => fs.closeSync(request.u64(0)),
};
const handlers = new Map(Object.entries(HANDLERS).map(([name, handler]) => [ALL_OPCODES[name], handler]));

/** The kernel ignores an answer to a request that needs none. */
function serve(request) {
  let outcome = 'ENOSYS';
  answer.length = 16;
  try {
    if (handlers.has(request.opcode)) outcome = handlers.get(request.opcode)(request);
  } catch (error) {
    outcome = error.code ?? 'EIO';
  }
  if (typeof outcome === 'string') answer.length = 16;
  device.send(
    answer.seal(request.unique, typeof outcome === 'string' ? -errnoOfCode(outcome) : 0).bytes,
    answer.length,
  );
}

device.onReadable(() => {
  for (let busy = performance.now(); performance.now() - busy < 0.06;) {
    const length = device.receive(buffer);
    if (length < 0) process.exit();
    if (length === 0) continue;
    serve(new Request(buffer, length));
    busy = performance.now();
  }
});
