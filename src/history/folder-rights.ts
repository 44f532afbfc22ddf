/** Who could pass and list the folders above a file. `rm -r` asks for each file, so an answer is used for a moment. */
import type { Inode } from '../source/inode.js';
import { permissionsOf, type FolderPermissions } from '../source/permissions.js';

/** Far less than the second within which changes behind the mount must show. */
const FRESH_MS = 100;

let known = new WeakMap<Inode, readonly FolderPermissions[]>();
let freshUntil = 0;

/** Call it when a folder's permissions or place have changed. */
export function forgetFolderRights(): void {
  freshUntil = 0;
}

/** Those that are not open to everyone, from `folder` up to the top of the source. */
export function closedFolders(folder: Inode): readonly FolderPermissions[] {
  if (performance.now() > freshUntil) [known, freshUntil] = [new WeakMap(), performance.now() + FRESH_MS];
  return known.get(folder) ?? look(folder);
}

function look(folder: Inode): readonly FolderPermissions[] {
  const own = folder.source.at(folder, permissionsOf);
  const parent = folder.lastLink()?.parent;
  const above = (parent ? closedFolders(parent) : []).map((each) => ({ ...each, up: (each.up ?? 0) + 1 }));
  const closed = own.acl === undefined && (own.mode & 0o555) === 0o555 ? above : [{ ...own, up: 0 }, ...above];
  known.set(folder, closed);
  return closed;
}
