import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { beneath } from '../sys/covered.js';
import { using, type Folder } from '../sys/disk.js';
import { sameInEachRun } from '../sys/guard/section.js';
import type { Space } from '../sys/space.js';
import { attempt } from '../vfs/errors.js';
import { closingOnFailure } from './closing.js';
import { keepingMtime } from './folder-times.js';
import type { Inode } from './inode.js';
import { temporaryName } from './temporary-names.js';

const { O_RDWR, O_CREAT, O_EXCL } = fs.constants;
/** A full disk is not among these: that is the writer's to hear about. */
const UNUSABLE_FOLDER = ['EACCES', 'EPERM', 'EROFS', 'ENOENT', 'ESTALE'] as const;

/** A file with no name, which vanishes with its descriptor whatever happens to livefs. */
export interface Scratch {
  readonly fd: number;
  /** Whether it lies beside the file it is for, and can be given a name there. */
  readonly linkable: boolean;
}

export function createPrivate(folder: Folder, name: string): number {
  return folder.open(name, O_RDWR | O_CREAT | O_EXCL, 0o600);
}

function temporaryFolder(): string {
  const given = path.resolve(os.tmpdir());
  return beneath(given) === given ? fs.realpathSync(given) : beneath(given);
}

function openNameless(folder: Folder): number {
  const unnamed = attempt(() => folder.openUnnamed());
  if (unnamed !== undefined) return unnamed;
  const name = sameInEachRun('scratch', () => temporaryName('new'));
  return keepingMtime(folder, () => {
    const fd = createPrivate(folder, name);
    closingOnFailure(fd, () => folder.unlink(name));
    return fd;
  });
}

/** New content that a user writes is the owner's from the start, so that a quota stops the write and not the commit. */
export function openScratchFor(inode: Inode, space: Space): Scratch {
  const scratch = openScratch(inode);
  const { source } = inode;
  const giveToOwner = (fd: number) => {
    const { uid, gid } = source.stat(inode);
    source.disk.ref(fd).chown(uid, gid);
  };
  if (space.isLimited) closingOnFailure(scratch.fd, (fd) => attempt(() => giveToOwner(fd)));
  return scratch;
}

/** Beside the file if possible, else at the top of the source, else with the system's temporary files. */
export function openScratch(inode: Inode): Scratch {
  const { source } = inode;
  const parent = inode.links[0]?.parent;
  const beside = parent && attempt(() => source.at(parent, (folder) => folder.openUnnamed()));
  if (beside !== undefined) return { fd: beside, linkable: true };
  // Only at the top is a name found again if livefs dies in the instant that it has one.
  const atTop = attempt(() => source.at(source.root, openNameless), UNUSABLE_FOLDER);
  if (atTop !== undefined) return { fd: atTop, linkable: false };
  return { fd: using(source.disk.top(temporaryFolder()), openNameless), linkable: false };
}
