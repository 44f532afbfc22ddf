/** Recognises a save that moves the file aside and puts a new one in its place. */
import type { Author } from '../files/changes.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { ageOf, nextTime } from './version.js';

/** The longest that a save may take. */
const SAVE_MS = 60_000;
const MOST_MOVES = 10_000;
const BACKUP_SUFFIX = /(\.~\d+~|~|\.bak|\.orig)$/;
/** libfuse moves an open file aside like this before it is replaced. */
const HIDDEN = /^\.fuse_hidden[0-9a-f]{16}$/;

export const withoutBackupSuffix = (path: string): string => path.replace(BACKUP_SUFFIX, '');

export const isBackupOf = (file: Link, backup: Link): boolean =>
  backup.name !== file.name && withoutBackupSuffix(backup.name) === file.name;

export interface Aside {
  readonly inode: Inode;
  readonly from: Link;
  readonly to: Link;
  readonly time: number;
  readonly author: Author;
}

const isSame = (one: Link, other: Link) => one.parent === other.parent && one.name === other.name;

export class Saves {
  /** The last move of each file that was lately moved. The oldest comes first. */
  private readonly moves = new Map<Inode, Aside>();
  /** Those to a backup's name, by the path that they left. */
  private readonly backups = new Map<string, Aside>();

  /** `replaced` says that another file had the name. */
  moved(inode: Inode, from: Link, to: Link, { uid, pid }: Author, replaced: boolean): void {
    this.moves.delete(inode);
    for (const map of [this.moves, this.backups] as Map<unknown, Aside>[])
      for (const [key, aside] of map) if ((ageOf(aside) < SAVE_MS && map.size < MOST_MOVES) || !map.delete(key)) break;
    // `mv f.tmp f` puts a file in its place, and not aside.
    const arrives = to.name !== from.name && from.name.includes(to.name);
    if (arrives || (replaced && !to.name.includes(from.name))) return;
    const aside = { inode, from, to, time: nextTime(), author: { uid, pid } };
    this.moves.set(inode, aside);
    if (isBackupOf(from, to) || HIDDEN.test(to.name)) this.backups.set(pathOf(from), aside);
  }

  /** A file has taken this name. Gives the backup that had it before: that is a save whether or not the backup stays. */
  refilled(link: Link): Aside | undefined {
    const aside = this.backups.size > 0 ? this.backups.get(pathOf(link)) : undefined;
    if (!aside) return undefined;
    this.backups.delete(pathOf(link));
    return this.moves.get(aside.inode) === aside ? this.leaving(aside.inode, aside.to) : undefined;
  }

  /** Gives the move that has just brought a file to the name that it now loses. */
  leaving(inode: Inode, link: Link): Aside | undefined {
    const aside = this.moves.get(inode);
    if (!aside || !isSame(aside.to, link)) return undefined;
    this.moves.delete(inode);
    return ageOf(aside) < SAVE_MS ? aside : undefined;
  }
}
