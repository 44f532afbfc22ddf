import fs from 'node:fs';
import type { LiveFile } from '../passthrough/live-file.js';
import { dropSetId } from '../passthrough/set-id.js';
import { ftruncate, LARGE_FILE, sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import type { Caller, Later } from '../vfs/types.js';
import { followSplice, saveTrails } from './trail.js';

/** Changes the size of the file itself, in its turn. Followers still get the lines that are cut off. */
export function truncateInPlace(file: LiveFile, fd: number, size: number, caller: Caller): Later<void> {
  const before = sizeOf(fd);
  const splice = { start: size, end: before, length: 0, truncation: true };
  const finish = () => {
    dropSetId(file.inode, fd, caller);
    if (size < before) followSplice(file, splice);
    file.expireAttr();
  };
  const owed = size < before && [...file.trails].some((trail) => trail.losesBytesTo(splice));
  if (!owed && before - size <= LARGE_FILE) {
    fs.ftruncateSync(fd, size);
    return finish();
  }
  return file.withAppendsPaused(async () => {
    const readable = owed ? attempt(() => file.source.openAsServer(file.inode, fs.constants.O_RDONLY)) : undefined;
    if (readable !== undefined) await saveTrails(file, readable, splice).finally(() => fs.closeSync(readable));
    await ftruncate(fd, size);
    finish();
  });
}
