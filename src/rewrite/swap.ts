/** Committing by rename: the old inode stays as it is for those who read it. */
import fs from 'node:fs';
import type { Intent } from '../change/intent.js';
import { descriptorFlags } from '../files/admit.js';
import type { FileHandle } from '../files/file-handle.js';
import { linkOfAsync, linksOfAsync, statAsync } from '../source/async-calls.js';
import { syncNames } from '../source/folder-syncs.js';
import { canKeepMtime, keepingMtime } from '../source/folder-times.js';
import type { Inode, Link } from '../source/inode.js';
import { createPrivate } from '../source/scratch.js';
import { temporaryName } from '../source/temporary-names.js';
import type { Folder } from '../sys/disk.js';
import { pinSection, resumable } from '../sys/guard/section.js';
import { fsync, readSmall, repoint, sizeOf, writeAllSync } from '../sys/io.js';
import { attempt, codeOf, fail } from '../vfs/errors.js';
import { recovering } from '../vfs/later.js';
import { noteSwap } from './commit-effect.js';
import type { Commit } from './commit.js';
import { copyMetadata } from './metadata.js';
import { copyExactly } from './redo.js';

/** Gives false, with nothing changed, when the file or its folder does not allow a swap. */
export async function swap(commit: Commit): Promise<boolean> {
  const { rewrites, file, old, replacement } = commit;
  const { source, inode } = file;
  const link = await linkOfAsync(inode);
  if (!link || !canKeepMtime(await statAsync(link.parent))) return false;
  const { scratch } = replacement;
  const temporary = temporaryName('new');
  const inFolder = <T>(change: (folder: Folder) => T) =>
    source.at(link.parent, (folder, stat) => keepingMtime(folder, () => change(folder), stat));
  let retract: (() => void) | undefined;
  const announce = () => (retract = rewrites.journal.announce(link.parent, temporary));

  let fd: number | undefined = scratch.linkable ? scratch.fd : undefined;
  let swapped = false;
  let linkedEarly = false;
  /** A name that has been synced outlasts a power cut, so its announcement must be on the disk for as long as it is. */
  const keepInOrder = (folder: Inode) =>
    linkedEarly && link.parent !== source.root ? syncNames(folder).catch(() => undefined) : undefined;
  try {
    const into = (fd ??= await resumable(() =>
      attempt(() => (announce(), inFolder((folder) => createPrivate(folder, temporary)))),
    ));
    if (into === undefined) return false;
    if (!scratch.linkable) await copyExactly(source.disk, scratch.fd, 0, into, 0, commit.size);
    const ref = source.disk.ref(into);
    const prepare = () => {
      if (commit.times) ref.utimes(commit.times.atime, commit.times.mtime);
      copyMetadata(source.disk.ref(old), ref, replacement.clearsMode);
      if (!scratch.linkable || ref.statfs().syncsUnnamed) return true;
      announce();
      inFolder((folder) => ref.linkInto(folder, temporary));
      return (linkedEarly = true);
    };
    if (!(await resumable(() => attempt(prepare)))) return false;
    await keepInOrder(source.root);
    await fsync(into);
    if ((await linksOfAsync(old)) !== 1) return false;

    // Nothing in this step waits, so no request sees a half-done swap.
    const step = (intent: Intent) => {
      const links = scratch.linkable && !linkedEarly;
      if (links) announce();
      inFolder((folder) => {
        if (links) ref.linkInto(folder, temporary);
        exchange(commit, intent, folder, link, temporary, into);
        swapped = true;
      });
    };
    await recovering(
      () => commit.apply('swap', true, step),
      (error) => {
        if (swapped || !codeOf(error)) throw error;
      },
    );
    return swapped;
  } finally {
    if (retract && !(swapped as boolean)) attempt(() => inFolder((folder) => folder.unlink(temporary)));
    await keepInOrder(link.parent);
    if (retract) await resumable(retract);
    if (fd !== undefined && fd !== scratch.fd) fs.closeSync(fd);
  }
}

/** Takes over what a program on the source appended during the sync. */
function carryStragglers(commit: Commit, into: number): void {
  const late = sizeOf(commit.old) - commit.carriedTo;
  if (late <= 0) return;
  const bytes = readSmall(commit.old, late, commit.carriedTo);
  for (const fd of new Set([into, commit.replacement.scratch.fd])) writeAllSync(fd, bytes, commit.size);
  commit.carried(bytes.length);
}

function exchange(commit: Commit, intent: Intent, folder: Folder, link: Link, temporary: string, fd: number): void {
  const { file } = commit;
  const { source, inode } = file;
  const present = folder.statOf(link.name);
  if (!present || !inode.is(present)) fail('ESTALE');

  const movers = new Map<FileHandle, number>();
  try {
    for (const handle of file.handles)
      if (handle.role !== 'reader') movers.set(handle, folder.open(temporary, descriptorFlags(handle.flags)));
    const stat = source.disk.ref(fd).stat();
    carryStragglers(commit, fd);
    intent.expect({ link, ino: stat.ino });
    folder.rename(temporary, folder, link.name);

    // A second run would find the name taken, and copy the content back over later appends.
    pinSection();
    noteSwap(file, link, stat);
    for (const [handle, opened] of movers) repoint(handle.fd, opened);
    if (fd !== commit.replacement.scratch.fd) repoint(commit.replacement.scratch.fd, fd);
    intent.finish();
  } finally {
    for (const opened of movers.values()) fs.closeSync(opened);
  }
}
