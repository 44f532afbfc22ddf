import fs from 'node:fs';
import type { Author } from '../change/change.js';
import type { LiveFile } from '../files/live-file.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { distinct, type FolderPermissions, type Permissions } from '../source/permissions.js';
import type { Stat } from '../sys/disk.js';
import { attempt } from '../sys/errors.js';
import { identify } from '../sys/process.js';
import { closedFolders } from './folder-rights.js';
import type { Event, Facts, Origin } from './version.js';

const { O_RDONLY, O_NONBLOCK } = fs.constants;
export const O_NOATIME = (fs.constants as { O_NOATIME?: number }).O_NOATIME ?? 0;

/** Something to be kept as a version. */
export interface Content {
  /** Of the file. It is asked again after a wait, since a folder above may have been renamed. */
  path(): string;
  readonly time: number;
  readonly facts: Facts;
  /** A descriptor stays its owner's to close, once the keeping has ended. */
  readonly bytes: number | Buffer;
  /** Of the descriptor. */
  readonly stat?: Stat;
  /** Whether the inode itself may be kept, because nobody can write to it any more. */
  isFinal?(): boolean;
}

export type MissReason = 'too_large' | 'disk_low' | 'failed';

/** Says why a version is not kept. */
export class NoRoom extends Error {
  readonly code = 'ENOSPC';

  constructor(
    readonly reason: MissReason,
    tooLarge: string,
  ) {
    super(reason === 'disk_low' ? 'the disk is low on space' : tooLarge);
  }
}

const MOST_NAMES = 3;

/** The kernel does not say by which of a file's names it was opened, so those that were last used all get the version. */
export const namesOf = (inode: Inode): Link[] =>
  inode.links.length === 1
    ? [...inode.links]
    : inode.links.slice(0, MOST_NAMES).filter((link) => inode.source.leadsTo(link, inode));

/** Leaves the file's atime alone, where the server has the right to. */
export function openQuietly(file: LiveFile): number {
  return attempt(() => file.open(O_RDONLY | O_NONBLOCK | O_NOATIME), ['EPERM']) ?? file.open(O_RDONLY | O_NONBLOCK);
}

export interface Occasion {
  readonly event: Event;
  readonly author: Author;
  /** The names that the content has had. Its readers must have been able to reach them all. */
  readonly links: readonly Link[];
  /** Folders as they were a moment ago, which its readers must have been able to pass too. */
  readonly closed?: readonly FolderPermissions[];
  /** Of output that comes from another file than the one that has the name now. */
  readonly permissions?: Permissions;
  readonly from?: Origin;
}

export const identityOf = ({ ino, birth }: Pick<Stat, 'ino' | 'birth'>): string => `${ino} ${birth}`;
export const microseconds = (nanoseconds: bigint): number => Number(nanoseconds / 1000n);

export function originOf(link: Link, file: Pick<Stat, 'ino' | 'birth'>): Origin {
  return { was: pathOf(link), inode: identityOf(file), born: file.birth ? microseconds(file.birth) : undefined };
}

export function factsOf(
  { event, author, links, closed = [], from }: Occasion,
  stat: Stat | Pick<Stat, 'size' | 'mtime'>,
  file: Permissions,
): Facts {
  const { pid, command } = author.command === undefined ? identify(author.pid) : (author as Required<Author>);
  const unfinished = ['killed', 'failed', 'abandoned', 'uncarried'].includes(event);
  const folders = distinct([...closed, ...links.flatMap(({ parent }) => closedFolders(parent))]);
  const [size, mtime, uid] = [stat.size, String(stat.mtime), author.uid];
  if (!('ino' in stat) || !links[0]) return { event, unfinished, size, mtime, uid, pid, command, file, folders };
  const { was, inode, born } = originOf(links[0], stat);
  const names = stat.nlink > 1 ? stat.nlink : undefined;
  return { event, unfinished, size, mtime, uid, pid, command, file, folders, was, inode, born, links: names, from };
}
