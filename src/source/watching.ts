/** Which files of the source can be trusted to stay as they are until inotify says otherwise. */
import { closeSync, constants } from 'node:fs';
import type { FileRef, Folder } from '../sys/disk.js';
import { isGuarded } from '../sys/guard/index.js';
import { foldsCase } from '../sys/linux/casefold.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { reportsAllChanges } from '../sys/usage.js';
import { isResting, SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { isFile, isFolder, isSymlink } from '../vfs/flags.js';
import type { Attr } from '../vfs/types.js';
import { closing } from './closing.js';
import type { Inode } from './inode.js';

/** By device. After an unmount its number goes to another filesystem, so this is kept only briefly. */
const trusted = new Map<number, boolean>();
const TRUSTED_MS = 100;

function isTrusted(inode: Inode): boolean {
  const known = trusted.get(inode.dev);
  if (known !== undefined) return known;
  const is = !isGuarded(inode.path()) && inode.source.at(inode, (ref) => reportsAllChanges(ref.locator() ?? ''));
  if (trusted.set(inode.dev, is).size === 1) setTimeout(() => trusted.clear(), TRUSTED_MS).unref();
  return is;
}

/** See `Node.lacks`. Where case is folded, an event for one spelling would leave the others missing. */
export function lacksName(folder: Inode, name: string): boolean {
  const look = (ref: Folder) =>
    !ref.statOf(name) && !closing(ref.open('.', constants.O_RDONLY | constants.O_DIRECTORY), foldsCase, closeSync);
  return attempt(() => folder.source.lookInto(folder, SERVER, look)) ?? false;
}

/** See `Node.watchFile`. */
export function watchInode(inode: Inode, add: (path: string) => boolean): Attr | string | undefined {
  const { source, mode } = inode;
  const watch = (ref: FileRef, fd?: number) => {
    if (!add(ref.locator() ?? '')) return undefined;
    // A store to a map raises no event, so nobody may have one.
    const hasWriter = fd !== undefined && isOpenForWriting(fd);
    if (hasWriter === undefined) return "a file is another user's, and may be mapped";
    const stat = ref.stat();
    // Its names change with its key, and a watch would keep it from being locked.
    if (stat.encrypted) return 'a folder is encrypted';
    return !hasWriter && isResting(stat) ? stat : undefined;
  };
  return attempt(() => {
    if (!isTrusted(inode)) return 'a filesystem can change without an event';
    if (isFolder(mode) || isSymlink(mode)) return source.at(inode, (ref) => watch(ref));
    const [fd] = (isFile(mode) && source.openByName(inode, constants.O_RDONLY, SERVER)) || [];
    return fd === undefined ? undefined : closing(fd, () => watch(source.disk.ref(fd), fd), closeSync);
  });
}
