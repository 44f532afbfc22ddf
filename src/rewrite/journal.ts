/**
 * The few names that a commit puts on the disk, so that the next mount can finish or undo it.
 *
 * - `.new` is a finished stage on its way to the file's name, or a record still being written.
 * - `.dir` is a symlink to the folder that has the `.new` of the same name.
 * - `.redo` is the content of a copy-back: see redo.ts.
 *
 * `.dir` and `.redo` lie in one of the journal's folders: the top of the source or, if that refuses them, the state folder.
 */
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { canKeepMtime, keepingMtime } from '../source/folder-times.js';
import type { Inode } from '../source/inode.js';
import { withKind } from '../source/temporary-names.js';
import { beneath } from '../sys/covered.js';
import type { Disk, Folder } from '../sys/disk.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';

/** Where a user's state may be, best first. /var/tmp serves those with no home, and survives a reboot. */
function stateHomes(): string[] {
  const home = SERVER.uid === 0 ? '/var/lib' : path.join(attempt(() => os.homedir()) ?? '/nonexistent', '.local/state');
  return [path.join(home, 'livefs'), `/var/tmp/livefs-${SERVER.uid}`];
}

function isOurs(folder: string): boolean {
  const stat = attempt(() => fs.lstatSync(beneath(folder, false)));
  return stat !== undefined && stat.isDirectory() && stat.uid === SERVER.uid && (stat.mode & 0o077) === 0;
}

export class Journal {
  constructor(
    private readonly sourcePath: string,
    private readonly disk: Disk,
  ) {}

  /** Opens each of its folders in turn, and closes it when the loop moves on. */
  *folders(create: boolean): Generator<Folder> {
    const key = createHash('sha256').update(this.sourcePath).digest('hex').slice(0, 32);
    // A top whose mtime could not be put back is the last resort.
    const topFirst = attempt(() => canKeepMtime(fs.statSync(beneath(this.sourcePath)))) ?? true;
    for (const home of topFirst ? [undefined, ...stateHomes()] : [...stateHomes(), undefined]) {
      const where = home === undefined ? this.sourcePath : path.join(home, key);
      if (home !== undefined && create) attempt(() => fs.mkdirSync(beneath(where), { recursive: true, mode: 0o700 }));
      const place = home === undefined || isOurs(home) ? attempt(() => this.disk.top(beneath(where))) : undefined;
      if (!place) continue;
      try {
        yield place;
      } finally {
        place.close();
      }
    }
  }

  /** Leaves word that `folder` is about to get the name `temporary`. Gives the way to take it back. */
  announce(folder: Inode, temporary: string): () => void {
    const { source } = folder;
    if (folder === source.root) return () => undefined;
    const name = withKind(temporary, 'dir');
    const leave = (place: Folder) =>
      attempt(() => keepingMtime(place, () => (place.symlink(name, folder.path()), true)));
    const takeBack = (place: Folder) => attempt(() => keepingMtime(place, () => place.unlink(name)));
    if (source.at(source.root, (top, stat) => canKeepMtime(stat) && leave(top)))
      return () => attempt(() => source.at(source.root, takeBack));
    for (const place of this.folders(true)) if (leave(place)) break;
    return () => {
      for (const place of this.folders(false)) takeBack(place);
    };
  }
}
