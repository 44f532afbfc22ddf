/** libfuse's operations, in the terms that both bindings share. */
import { checkExtent, LARGEST_FILE } from '../../vfs/attr.js';
import { fail } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import { toName, toText } from '../../vfs/names.js';
import { checkAccess } from '../../vfs/permissions.js';
import type { Activity } from '../../vfs/activity.js';
import type { Attr, AttrChange, Caller, Later, Listing, Node, Transfer, Usage } from '../../vfs/types.js';
import { HiddenNames } from './hidden-names.js';
import { pathOf, type OpenFile, type PathTree } from './path-tree.js';

/** libfuse has applied the umask already. */
const newMode = (mode: number) => ({ mode, umask: 0 });
const UNCHANGED = [-1, 0xffffffff];
const idOrNothing = (id: number) => (UNCHANGED.includes(id) ? undefined : id);

export interface Call extends Caller {
  /** Ends the call with EINTR if it is still waiting in a moment. */
  keepShort(): void;
}

/** Each byte that is not UTF-8 grows to three, and one name that is too long fails the whole listing. */
function shown(name: string): string {
  const text = toText(name);
  return text.includes('\ufffd') && Buffer.byteLength(text) > 255 ? `${text.slice(0, 80)}\ufffd` : text;
}

function allNames(listing: Listing): string[] {
  try {
    const names = new Set(['.', '..']);
    for (let batch = listing.next(); batch.length > 0; batch = listing.next())
      for (const { name } of batch) names.add(shown(name));
    return [...names];
  } finally {
    listing.close?.();
  }
}

export function operationsOn(tree: PathTree, activity: Activity) {
  const onNode = <T>(call: Call, path: string, action: (node: Node) => Later<T>) =>
    after(tree.resolve(pathOf(path), call), action);
  const inFolder = (call: Call, path: string, action: (folder: Node, name: string) => Later<unknown>): Later<void> =>
    after(tree.resolveParent(pathOf(path), call), ([folder, name]) => after(action(folder, name), () => undefined));
  const setattr = (call: Call, path: string, change: AttrChange, handle?: OpenFile['handle']) =>
    onNode(call, path, (node) => (node.setattr ? node.setattr(change, call, handle) : fail('EPERM')));
  const transfer = (caller: Call, { record }: OpenFile): Transfer => ({ caller, flags: record.flags, paging: false });
  const hidden = new HiddenNames();
  const link = (call: Call, from: string, path: string) =>
    onNode(call, from, (existing) =>
      inFolder(call, path, (folder, name) => folder.link?.(name, existing, call) ?? fail('EPERM')),
    );
  const rename = (call: Call, from: string, to: string) =>
    inFolder(call, from, (folder, name) =>
      inFolder(call, to, (into, newName) =>
        folder.rename ? folder.rename(name, into, newName, 0, call) : fail('EPERM'),
      ),
    );

  return {
    getattr(call: Call, path: string): Later<Attr> {
      hidden.lookedUp(path);
      return tree.getattr(pathOf(path), call);
    },
    fgetattr(call: Call, _path: string, fd: number): Later<Attr> {
      const { handle } = tree.file(fd);
      return after(handle.seekingEnd?.(call), () => after(handle.settled?.(), () => handle.attr()));
    },
    access: (call: Call, path: string, mask: number) => onNode(call, path, (node) => checkAccess(node, mask, call)),
    statfs: (call: Call): Later<Usage | undefined> => onNode(call, '/', (root) => root.statfs?.()),
    readlink: (call: Call, path: string) =>
      onNode(call, path, (node) => toText(node.readlink?.(call) ?? fail('EINVAL'))),
    readdir: (call: Call, path: string) =>
      onNode(call, path, (node) => after(node.opendir?.(call) ?? fail('ENOTDIR'), allNames)),
    fsyncdir: (call: Call, path: string) =>
      onNode(call, path, (node) =>
        after(node.opendir?.(call), (listing) => listing?.sync?.().finally(() => listing.close?.())),
      ),

    chmod: (call: Call, path: string, mode: number) => setattr(call, path, { mode: mode & 0o7777 }),
    chown: (call: Call, path: string, uid: number, gid: number) =>
      setattr(call, path, { uid: idOrNothing(uid), gid: idOrNothing(gid) }),
    utimens: (call: Call, path: string, atime: AttrChange['atime'], mtime: AttrChange['mtime']) =>
      setattr(call, path, { atime, mtime }),
    truncate: (call: Call, path: string, size: number) =>
      setattr(
        call,
        path,
        { size: checkExtent(size) },
        process.platform === 'darwin' ? tree.freshWriter(pathOf(path)) : undefined,
      ),
    ftruncate(call: Call, _path: string, fd: number, size: number) {
      const file = tree.file(fd);
      const { node } = file.handle;
      tree.touch(file);
      return node.setattr ? node.setattr({ size: checkExtent(size) }, call, file.handle) : fail('EPERM');
    },

    mknod: (call: Call, path: string, mode: number, rdev: number) =>
      inFolder(call, path, (folder, name) => folder.mknod?.(name, newMode(mode), rdev, call) ?? fail('EPERM')),
    mkdir: (call: Call, path: string, mode: number) =>
      inFolder(call, path, (folder, name) => folder.mkdir?.(name, newMode(mode), call) ?? fail('EPERM')),
    symlink: (call: Call, target: string, path: string) =>
      inFolder(call, path, (folder, name) => folder.symlink?.(name, pathOf(`/${target}`), call) ?? fail('EPERM')),
    link,
    unlink(call: Call, path: string) {
      hidden.unlinked(path);
      return inFolder(call, path, (folder, name) => (folder.unlink ? folder.unlink(name, call) : fail('EPERM')));
    },
    rmdir: (call: Call, path: string) =>
      inFolder(call, path, (folder, name) => (folder.rmdir ? folder.rmdir(name, call) : fail('EPERM'))),
    rename: (call: Call, from: string, to: string) =>
      hidden.rename(from, to, rename.bind(null, call), link.bind(null, call)),

    getxattr: (call: Call, path: string, name: string) =>
      onNode(call, path, (node) => node.getxattr?.(toName(name), call) ?? fail('ENODATA')),
    listxattr: (call: Call, path: string) => onNode(call, path, (node) => (node.listxattr?.(call) ?? []).map(toText)),
    setxattr(call: Call, path: string, name: string, value: Buffer, position: number, flags: number) {
      // Only macOS's resource forks are written in pieces.
      if (position !== 0) fail('ENOTSUP');
      const copy = Buffer.from(value);
      return onNode(call, path, (node) =>
        node.setxattr ? node.setxattr(toName(name), copy, flags, call) : fail('ENOTSUP'),
      );
    },
    removexattr: (call: Call, path: string, name: string) =>
      onNode(call, path, (node) => (node.removexattr ? node.removexattr(toName(name), call) : fail('ENOTSUP'))),

    open: (call: Call, path: string, flags: number) =>
      onNode(call, path, (node) =>
        after(node.open?.(flags, call) ?? fail('EACCES'), (handle) =>
          tree.register(pathOf(path), handle, flags, call, node),
        ),
      ),
    create: (call: Call, path: string, mode: number, flags: number) =>
      after(tree.resolveParent(pathOf(path), call), ([folder, name]) =>
        after(folder.create?.(name, flags, newMode(mode), call) ?? fail('EACCES'), (handle) =>
          tree.register(pathOf(path), handle, flags, call),
        ),
      ),
    read(call: Call, _path: string, fd: number, into: Buffer, size: number, offset: number) {
      const file = tree.file(fd);
      file.touched = true;
      if (offset + size > LARGEST_FILE) return 0;
      // These bindings hear of no signals, and a caller in an unanswered read cannot even be killed.
      if (file.handle.io === 'stream') call.keepShort();
      return after(file.handle.read?.(size, offset, transfer(call, file)) ?? fail('EBADF'), (data) => {
        activity.read(file.record, data.length, call);
        return data.copy(into);
      });
    },
    write(call: Call, _path: string, fd: number, data: Buffer, size: number, offset: number) {
      const file = tree.file(fd);
      checkExtent(offset + size);
      tree.touch(file);
      return after(
        file.handle.write?.(data.subarray(0, size), offset, transfer(call, file)) ?? fail('EBADF'),
        (count) => {
          activity.wrote(file.record, count, call);
          return count;
        },
      );
    },
    flush(call: Call, _path: string, fd: number) {
      const file = tree.file(fd);
      const noted = () => tree.noteClose(file);
      return after(file.handle.flush?.(call), noted);
    },
    fsync: (_call: Call, _path: string, dataOnly: unknown, fd: number) =>
      tree.file(fd).handle.fsync?.(Boolean(dataOnly)),
    release: (_call: Call, _path: string, fd: number) => tree.release(fd),
  };
}

export type Operations = ReturnType<typeof operationsOn>;
