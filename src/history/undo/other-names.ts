/** Finding the names that a deleted hard link's file still has. Nothing records those, so the source is searched. */
import type { Inode } from '../../source/inode.js';
import { PRIVATE_FOLDER } from '../../source/private-folder.js';
import { using, type DirEntry, type Folder } from '../../sys/disk.js';
import { attempt } from '../../vfs/errors.js';
import { isFolder } from '../../vfs/flags.js';
import { identityOf } from '../content.js';
import type { CallersTree } from './tree.js';

const MOST_NAMES = 200_000;

function entriesIn(folder: Folder): DirEntry[] {
  return using(folder.read(), (reader) => {
    const all: DirEntry[] = [];
    for (let batch = reader.next(); batch.length > 0; batch = reader.next()) all.push(...batch);
    return all.filter(({ name }) => !['.', '..', PRIVATE_FOLDER].includes(name));
  });
}

/** Gives those of the `wanted` inodes that it finds where the caller may look, starting in the folder `near`. */
export async function findFiles(
  tree: CallersTree,
  wanted: ReadonlySet<string>,
  near: Inode,
): Promise<Map<string, Inode>> {
  const { source, caller } = tree;
  const numbers = new Set([...wanted].map((identity) => identity.split(' ')[0]));
  const [found, folders] = [new Map<string, Inode>(), new Set([near, source.root])];
  let seen = 0;
  const search = (parent: Inode, folder: Folder) => {
    for (const { name, ino, type } of entriesIn(folder)) {
      seen++;
      const stat = type === 0 || isFolder(type) || numbers.has(String(ino)) ? folder.statOf(name) : undefined;
      if (stat?.dev !== near.dev) continue;
      if (isFolder(stat.mode)) folders.add(source.adopt(parent, name, stat));
      else if (wanted.has(identityOf(stat))) found.set(identityOf(stat), source.adopt(parent, name, stat));
    }
  };
  for (const parent of folders) {
    if (found.size === wanted.size || seen > MOST_NAMES) break;
    await tree.pause();
    attempt(() => source.inFolder(parent, caller, (folder) => search(parent, folder)));
  }
  return found;
}
