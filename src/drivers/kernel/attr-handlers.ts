/** Requests about a node's attributes. */
import { fromTimespec } from '../../sys/time.js';
import { NO_USAGE } from '../../sys/usage.js';
import { checkExtent } from '../../vfs/attr.js';
import { attempt, codeOf, fail } from '../../vfs/errors.js';
import { after, recovering, resuming } from '../../vfs/later.js';
import { checkAccess } from '../../vfs/permissions.js';
import type { AttrChange, Handle, Later, Node } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import { ALL_OPCODES, FATTR, GETATTR_FH, ROOT_ID } from './protocol.js';
import type { Request } from './request.js';

const NAME_MAX = 255;
const ACL = 'system.posix_acl_';
const FILE_CAPABILITIES = 'security.capability';

function parseChange(request: Request): AttrChange {
  const valid = request.u32(0);
  const change: AttrChange = {};
  if (valid & FATTR.SIZE) change.size = checkExtent(request.u64(16));
  if (valid & FATTR.ATIME)
    change.atime = valid & FATTR.ATIME_NOW ? 'now' : fromTimespec(request.big(32), request.u32(56));
  if (valid & FATTR.MTIME)
    change.mtime = valid & FATTR.MTIME_NOW ? 'now' : fromTimespec(request.big(40), request.u32(60));
  if (valid & FATTR.MODE) change.mode = request.u32(68) & 0o7777;
  if (valid & FATTR.UID) change.uid = request.u32(76);
  if (valid & FATTR.GID) change.gid = request.u32(80);
  return change;
}

function xattrOf(node: Node, name: string, request: Request): Buffer | undefined {
  const get = () => node.getxattr?.(name, request);
  // The kernel would fail its permission check with these, on a source that has no ACLs.
  return name.startsWith(ACL) ? attempt(get, ['ENOTSUP', 'EOPNOTSUPP']) : get();
}

export function attrHandlers(context: Context): Handlers {
  const { inodes, files, wire } = context;

  function replyAttr(request: Request, handle?: Handle): Later<void> {
    const inode = inodes.get(request.nodeId);
    const found = handle ? resuming(inode.settled(handle), () => handle.attr(), request) : inode.getattr(request);
    return after(found, (attr) => {
      const { node } = inode;
      const lifetime = inode.attrLifetime(context.caches.forAttr(inode, attr, node.caching));
      const message = wire.begin();
      inode.told(attr, request.pid);
      if (request.opcode !== ALL_OPCODES.statx) message.attrOut(attr, lifetime);
      else message.statxOut(attr, node.birth?.(attr) ?? attr.birth, lifetime);
      context.reply(request, message);
    });
  }

  function getattr(request: Request): Later<void> {
    const handle = request.u32(0) & GETATTR_FH ? files.get(request.u64(8)).handle : undefined;
    // Under direct I/O, only lseek(SEEK_END) asks by handle.
    const ready = handle ? handle.seekingEnd?.(request) : context.node(request).examinedBy?.(request);
    return after(ready, () => replyAttr(request, handle));
  }

  /** A size of 0 asks how large the value is. */
  function replyValue(request: Request, value: Buffer): void {
    const size = request.u32(0);
    if (size === 0) context.reply(request, wire.begin().u32(value.length).u32(0));
    else wire.replyData(request.unique, value.length <= size ? value : fail('ERANGE'));
  }

  /** An ACL sets the mode, and the kernel does not always think of that. */
  function replyChanged(request: Request, name: string): void {
    if (name.startsWith(ACL)) wire.expireAttr(request.nodeId);
    context.reply(request);
  }

  return {
    getattr,
    statx: getattr,

    setattr(request) {
      const inode = inodes.get(request.nodeId);
      const file = request.u32(0) & FATTR.FH ? files.get(request.u64(8)) : undefined;
      const handle = file?.handle;
      const resizes = (request.u32(0) & FATTR.SIZE) !== 0;
      const node = handle?.node ?? inode.subject(resizes);
      const answer = () =>
        after(node.setattr ? node.setattr(parseChange(request), request, handle) : fail('EPERM'), () => {
          file?.progressed();
          files.changedBeside(inode, node, resizes ? 'modified' : undefined);
          return replyAttr(request, handle);
        });
      return resizes ? context.truncations.during(inode.node, request, answer) : answer();
    },

    access: (request) =>
      after(checkAccess(context.node(request), request.u32(0), request), () => context.reply(request)),

    readlink: (request) =>
      context.reply(request, wire.begin().text(context.node(request).readlink?.(request) ?? fail('EINVAL'))),

    statfs(request) {
      const usage = context.node(request).statfs?.(request) ?? inodes.get(ROOT_ID).node.statfs?.();
      const { blockSize, blocks, freeBlocks, availableBlocks, files, freeFiles } = usage ?? NO_USAGE;
      const message = wire.begin().u64(blocks).u64(freeBlocks).u64(availableBlocks).u64(files).u64(freeFiles);
      context.reply(request, message.u32(blockSize).u32(NAME_MAX).u32(blockSize).zeros(28));
    },

    getxattr(request) {
      const value = xattrOf(context.node(request), request.name(8), request);
      if (value) replyValue(request, value);
      else wire.replyError(request.unique, 'ENODATA');
    },

    listxattr(request) {
      const names = context.node(request).listxattr?.(request) ?? [];
      replyValue(request, Buffer.from(names.map((name) => `${name}\0`).join(''), 'latin1'));
    },

    setxattr(request) {
      const node = context.node(request);
      const name = request.name(8);
      const value = Buffer.from(request.bytes(9 + name.length, request.u32(0)));
      return after(node.setxattr ? node.setxattr(name, value, request.u32(4), request) : fail('ENOTSUP'), () =>
        replyChanged(request, name),
      );
    },

    removexattr(request) {
      const node = context.node(request);
      const name = request.name(0);
      const removed = recovering(
        () => (node.removexattr ? node.removexattr(name, request) : fail('ENOTSUP')),
        (error) => {
          // The kernel asks for this before a write. Without the right to it, the write itself removes them.
          if (name !== FILE_CAPABILITIES || codeOf(error) !== 'EPERM') throw error;
        },
      );
      return after(removed, () => replyChanged(request, name));
    },
  };
}
