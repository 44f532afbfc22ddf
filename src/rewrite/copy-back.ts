/** Committing by copying into the file itself, where a swap would lose something. */
import fs from 'node:fs';
import type { Intent } from '../change/intent.js';
import type { Descriptor } from '../files/listener.js';
import type { LiveFile } from '../files/live-file.js';
import { fstatAsync, openAsync, openScratchAsync, sizeOfAsync } from '../source/async-calls.js';
import { closing } from '../source/closing.js';
import { resumable } from '../sys/guard/section.js';
import { closeSoon, fsync, ftruncate, repoint, sizeOf } from '../sys/io.js';
import type { Space } from '../sys/space.js';
import { codeOf, FsError } from '../vfs/errors.js';
import { KEEP_SIZE } from '../vfs/flags.js';
import { waitWhile } from '../vfs/later.js';
import type { Commit } from './commit.js';
import { applyRedo, copyExactly, REDO_FORMAT, removeRedo, TAIL_FORMAT, writeRedo, type RedoHeader } from './redo.js';
import type { Rewrites } from './rewrites.js';
import { isSharedInPlace } from './users.js';

/** Readers who cannot be moved to a copy get this long to finish. */
const READER_GRACE_MS = 100;

/** Sets blocks aside, so that a full disk shows before the file is touched. */
export async function reserve(space: Space, fd: number, size: number): Promise<void> {
  const present = await sizeOfAsync(fd);
  if (size <= present) return;
  await space.allocate(fd, KEEP_SIZE, present, size - present)?.catch((error: unknown) => {
    if (['ENOSPC', 'EDQUOT', 'EFBIG'].includes(codeOf(error) ?? '')) throw error;
  });
}

/** Whoever must go on seeing the old content, and can. */
function oldContentHolders(commit: Commit, inPlace: boolean): Descriptor[] {
  const { rewrites, file, replacement } = commit;
  const readers = [...file.handles].filter(
    ({ role, freeze, backing }) =>
      role === 'reader' &&
      (commit.inPlace ? freeze?.size !== undefined : (freeze ?? (!inPlace && backing === undefined))),
  );
  // A published rewrite has its content only in the file, and needs it for its own commit too.
  const stages = rewrites
    .of(file)
    .filter(({ appends, state }) => appends !== replacement.owner.appends && state.kind !== 'committing');
  return [...readers, ...stages.map(({ base }) => base)].filter(({ current }) => current);
}

/** Whether someone is reading who can neither be moved to a copy, nor expects the file to change. */
function hasExposedReaders(commit: Commit, inPlace: boolean): boolean {
  const [{ handles, lockState }, kept] = [commit.file, new Set(oldContentHolders(commit, inPlace))];
  const readers = [...handles].filter(({ role, current, tail }) => role === 'reader' && current && !tail);
  return readers.some((handle) => !kept.has(handle) && !lockState?.involves(handle));
}

async function moveHoldersToCopy(commit: Commit, inPlace: boolean): Promise<void> {
  const { file, old } = commit;
  if (oldContentHolders(commit, inPlace).length === 0) return;
  const { fd } = await openScratchAsync(file.inode);
  await closing(fd, async () => {
    const { disk } = file.source;
    const { size, mode, atime, mtime } = await fstatAsync(file.inode, old);
    await copyExactly(disk, old, 0, fd, 0, size);
    await resumable(() => (disk.ref(fd).utimes(atime, mtime), disk.ref(fd).chmod(mode & 0o777)));
    for (const holder of oldContentHolders(commit, inPlace)) {
      repoint(holder.fd, fd);
      holder.current = false;
    }
  });
}

export async function copyBack(commit: Commit): Promise<void> {
  const { file, replacement } = commit;
  const { source } = file;
  const inPlace = commit.inPlace || isSharedInPlace(file);
  await closing(await openAsync(file.inode, fs.constants.O_RDWR), async (target) => {
    await source.syncs.flush(file.inode.dev);
    await waitWhile(() => hasExposedReaders(commit, inPlace), READER_GRACE_MS);
    await moveHoldersToCopy(commit, inPlace);
    await commit.carry();
    await reserve(replacement.space, target, commit.size);
    const extent = { oldSize: Math.min(commit.carriedTo, await sizeOfAsync(target)), size: commit.size };
    await commit.apply('copy', !inPlace, async (intent) => {
      await overwriteSafely(commit.rewrites, file, target, replacement.scratch.fd, extent, intent);
      repoint(replacement.scratch.fd, target);
    });
  });
}

/** Copies `content` into the file, from `start` on, behind a record that the next mount can finish. */
export async function overwriteSafely(
  rewrites: Rewrites,
  file: LiveFile,
  target: number,
  content: number,
  { start = 0, oldSize, size }: Pick<RedoHeader, 'start' | 'oldSize' | 'size'>,
  intent: Intent,
): Promise<void> {
  const { disk } = file.source;
  // Emptying is one step, and must work on a full disk.
  if (size === 0 && sizeOf(target) === oldSize) {
    intent.expect({ shorterThan: Math.max(oldSize, 1) });
    return ftruncate(target, 0).then(() => fsync(target));
  }
  const [path, ino, birth] = [file.inode.path(), String(file.inode.ino), String(file.inode.birth)];
  const header = {
    ...(start === 0 ? { livefsRedo: REDO_FORMAT } : { livefsTail: TAIL_FORMAT, start }),
    path,
    ino,
    birth,
    oldSize,
    size,
  };
  let failure: unknown = new FsError('EROFS', 'there is nowhere to keep the record of a copy-back');
  for (const place of rewrites.journal.folders(true)) {
    const redo = await writeRedo(disk, place, header, content).catch((error: unknown) => void (failure = error));
    if (!redo) continue;
    try {
      intent.expect({ certain: true });
      await applyRedo(disk, redo, target);
      await removeRedo(place, redo.name);
      return;
    } catch (error) {
      file.files.damaged.add(file.inode);
      throw error;
    } finally {
      closeSoon(redo.fd);
    }
  }
  throw failure;
}
