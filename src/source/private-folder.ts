/** The real `.livefs/` at the top of a source. The stats tree hides it, and only the server may enter it. */
import fs from 'node:fs';
import { using, type Disk, type Folder } from '../sys/disk.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { isFolder } from '../vfs/flags.js';
import { keepingMtime } from './folder-times.js';

export const PRIVATE_FOLDER = '.livefs';

/** Once the folder is plain again, `git add -A` must not pick up old versions. */
function hideFromGit(folder: Folder): void {
  if (folder.statOf('.gitignore')) return;
  const fd = folder.open('.gitignore', fs.constants.O_WRONLY | fs.constants.O_CREAT | fs.constants.O_EXCL, 0o600);
  try {
    fs.writeSync(fd, '*\n');
  } catch {
    folder.unlink('.gitignore');
  } finally {
    fs.closeSync(fd);
  }
}

/** The check is of what was opened, so nothing can be put in its place in between. */
function enter(disk: Disk, parent: Folder, name: string, shown: string, create: boolean): Folder {
  if (create && !parent.statOf(name)) attempt(() => keepingMtime(parent, () => parent.mkdir(name, 0o700)), ['EEXIST']);
  const folder = disk.reach(parent, name);
  try {
    const { mode, uid } = folder.stat();
    if (!isFolder(mode)) throw new Error(`${shown} in the source is not a folder; move it away`);
    if (uid !== SERVER.uid)
      throw new Error(`${shown} in the source belongs to user ${uid}; run livefs as that user, or move it away`);
    if (mode & 0o077)
      throw new Error(`${shown} in the source is open to other users; chmod it to 700, or move it away`);
    return folder;
  } catch (error) {
    folder.close();
    throw error;
  }
}

/**
 * Opens `.livefs/NAME` under `top`, for the caller to close. What is missing is made, or with `create` off gives ENOENT.
 * A symlink, another user's folder, or one that others may enter, is refused in words for the user.
 */
export function openPrivateFolder(disk: Disk, top: Folder, name: string, create = true): Folder {
  return using(enter(disk, top, PRIVATE_FOLDER, PRIVATE_FOLDER, create), (outer) => {
    if (create) attempt(() => hideFromGit(outer));
    return enter(disk, outer, name, `${PRIVATE_FOLDER}/${name}`, create);
  });
}
