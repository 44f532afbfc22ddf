/** Where a path in the source leads now, through its folders and symlinks, and hearing when that may have changed. */
import type { FSWatcher } from 'node:fs';
import type { Inode, Link } from '../../source/inode.js';
import type { Source } from '../../source/source.js';
import { isTemporaryName } from '../../source/temporary-names.js';
import { STATS_FOLDER } from '../../stats/paths.js';
import type { Identity, Stat } from '../../sys/disk.js';
import { resumable } from '../../sys/guard/section.js';
import { currentCall } from '../../sys/linux/current-call.js';
import { RunningProgram } from '../../sys/linux/running-program.js';
import { attempt } from '../../vfs/errors.js';
import { isFolder, isSymlink } from '../../vfs/flags.js';
import { within } from '../../vfs/later.js';
import { joinPath, toName } from '../../vfs/names.js';
import type { Caller } from '../../vfs/types.js';
import { watchQuietly } from './watch.js';

/** A process can keep us from reading its memory. */
const PATIENCE_MS = 1000;
const MOST_SYMLINKS = 40;
const STICKY_AND_OPEN = 0o1002;
const NO_WAY = ['ENOENT', 'ESTALE', 'ENOTDIR', 'EACCES', 'ENAMETOOLONG'] as const;

export interface Route {
  /** Every name that was looked up on the way. */
  readonly steps: Link[];
  /** The last name, and what has it. Missing where the way stops before that. */
  readonly end?: Link & { readonly stat?: Stat };
  readonly leavesSource?: boolean;
}

/** The kernel's rule for folders such as /tmp, where anyone can plant a symlink. */
const mayFollow = (link: Stat, folder: Stat, { uid }: Identity) =>
  (folder.mode & STICKY_AND_OPEN) !== STICKY_AND_OPEN || link.uid === uid || link.uid === folder.uid;

/** Takes each step with the rights of `who`. A relative path starts at the top of the source, which is at `mountpoint`. */
export function routeOf(source: Source, mountpoint: string, path: string, who: Identity): Route {
  const top = mountpoint.split('/').filter(Boolean);
  const [names, steps, folders] = [path.split('/'), [] as Link[], [] as Inode[]];
  // How many of the mountpoint's own names the walk is above it.
  let [above, symlinks] = [path.startsWith('/') ? top.length : 0, 0];
  for (let name = names.shift(); name !== undefined; name = names.shift()) {
    if (name === '' || name === '.') continue;
    if (name === '..') above = folders.pop() ? 0 : Math.min(above + 1, top.length);
    else if (above > 0) {
      if (name !== top[top.length - above--]) return { steps, leavesSource: true };
    } else {
      const link = { parent: folders.at(-1) ?? source.root, name };
      if ((link.parent === source.root && name === STATS_FOLDER) || isTemporaryName(name)) break;
      steps.push(link);
      const stat = attempt(() => source.lookInto(link.parent, who, (folder) => folder.statOf(name)), NO_WAY);
      if (stat && isSymlink(stat.mode)) {
        if (++symlinks > MOST_SYMLINKS || !mayFollow(stat, source.stat(link.parent), who)) break;
        const target = source.at(source.adopt(link.parent, name, stat), (ref) => ref.readlink());
        if (target.startsWith('/')) [folders.length, above] = [0, top.length];
        names.unshift(...target.split('/'));
      } else if (names.length === 0) return { steps, end: { ...link, stat } };
      else if (stat && isFolder(stat.mode)) folders.push(source.adopt(link.parent, name, stat));
      else break;
    }
  }
  return { steps };
}

/** The absolute path that a caller is opening. The kernel has followed its symlinks, so only /proc has it as it was given. */
async function pathAsGiven(caller: Caller): Promise<string | undefined> {
  const given = caller.unique === undefined ? '' : await (await currentCall(caller))?.path();
  const folder = given?.startsWith('/') ? '' : RunningProgram.of(caller)?.workingFolder();
  return given && folder !== undefined ? `${toName(folder)}/${given}` : undefined;
}

/** The path that the caller gave, if that is seen to lead to this name: a symlink to a folder may be part of it. */
export async function pathToFollow(
  { folder, name }: { folder: Inode; name: string },
  mountpoint: string,
  caller: Caller,
): Promise<string> {
  const given = (await within(PATIENCE_MS, pathAsGiven(caller), () => undefined))?.replace(/@follow$/, '');
  const leadsHere = (path: string) =>
    routeOf(folder.source, mountpoint, path, caller).steps.some((step) => step.parent === folder && step.name === name);
  return given !== undefined && (await resumable(() => leadsHere(given))) ? given : joinPath(folder.path(), name);
}

/** Watches each of some folders once, for as long as it is among them. */
export class FolderWatches {
  private readonly watches = new Map<Inode, FSWatcher>();

  constructor(private readonly changed: (folder: Inode, name: string | null, renamed: boolean) => void) {}

  /** Says whether a watch was added, and whether the kernel will tell of every change. */
  keepTo(folders: Inode[]): { added: boolean; complete: boolean } {
    for (const [folder, watcher] of this.watches)
      if (!folders.includes(folder) && this.watches.delete(folder)) watcher.close();
    let [added, complete] = [false, true];
    for (const folder of folders) {
      if (this.watches.has(folder)) continue;
      const watch = () =>
        folder.source.at(folder, (ref) => {
          complete &&= !ref.statfs().remote;
          return watchQuietly(ref, (name, renamed) => this.changed(folder, name, renamed)) ?? null;
        });
      const watcher = attempt(watch, NO_WAY);
      if (watcher) this.watches.set(folder, watcher);
      added ||= Boolean(watcher);
      complete &&= watcher !== null;
    }
    return { added, complete };
  }
}
