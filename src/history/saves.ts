/** Recognises a save that moves the file aside and puts a new one in its place. */
import type { Author } from '../change/change.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { RootMap } from '../vfs/checkpoint.js';
import type { Revival } from '../vfs/revival.js';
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

/** `mv f.tmp f` puts a file in its place, and not aside. */
export const arrives = (from: Link, to: Link): boolean => to.name !== from.name && from.name.includes(to.name);

/** A move that may be the first step of a save. A later server must know of it, or the history would go with the backup. */
export class PendingSave {
  constructor(
    readonly inode: Inode,
    readonly from: Link,
    readonly to: Link,
    readonly time: number,
    readonly author: Author,
  ) {}

  toRecord() {
    return ['aside', this.inode, this.from, this.to, this.time, this.author] as const;
  }
}

const isSame = (one: Link, other: Link) => one.parent === other.parent && one.name === other.name;

export class Saves {
  /** The last move of each file that was lately moved. The oldest comes first. */
  private readonly moves = new RootMap<Inode, PendingSave>();
  /** Those to a backup's name, by the path that they left. */
  private readonly backups = new Map<string, PendingSave>();

  /** `replaced` says that another file had the name. */
  moved(inode: Inode, from: Link, to: Link, { uid, pid }: Author, replaced: boolean): void {
    this.moves.delete(inode);
    for (const save of this.moves.values()) {
      if (ageOf(save) < SAVE_MS && this.moves.size < MOST_MOVES) break;
      this.moves.delete(save.inode);
    }
    if (arrives(from, to) || (replaced && !arrives(to, from))) return;
    this.note(new PendingSave(inode, from, to, nextTime(), { uid, pid }));
  }

  revive(revival: Revival): void {
    // The time names its version, and the earlier server may have left a torn one under that name.
    revival.define<PendingSave>('aside', ([, inode, from, to, time, author]) =>
      this.note(new PendingSave(inode, from, to, time + 1, author)),
    );
  }

  /** A file has taken this name. Gives the backup that had it before: that is a save whether or not the backup stays. */
  refilled(link: Link): PendingSave | undefined {
    const save = this.backups.size > 0 ? this.backups.get(pathOf(link)) : undefined;
    if (!save) return undefined;
    this.backups.delete(pathOf(link));
    return this.moves.get(save.inode) === save ? this.leaving(save.inode, save.to) : undefined;
  }

  /** Gives the move that has just brought a file to the name that it now loses. */
  leaving(inode: Inode, link: Link): PendingSave | undefined {
    const save = this.moves.get(inode);
    if (!save || !isSame(save.to, link)) return undefined;
    this.moves.delete(inode);
    return ageOf(save) < SAVE_MS ? save : undefined;
  }

  private note(save: PendingSave): PendingSave {
    const { inode, from, to } = save;
    this.moves.set(inode, save);
    for (const [path, old] of this.backups)
      if ((ageOf(old) < SAVE_MS && this.backups.size < MOST_MOVES) || !this.backups.delete(path)) break;
    if (isBackupOf(from, to) || HIDDEN.test(to.name)) this.backups.set(pathOf(from), save);
    return save;
  }
}
