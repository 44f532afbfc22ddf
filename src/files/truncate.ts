import fs from 'node:fs';
import { ftruncate, LARGE_FILE, sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import type { Caller, Later } from '../vfs/types.js';
import type { LiveFile } from './live-file.js';
import { dropSetId } from './set-id.js';

/** Changes the size of the file itself, in its turn. Followers still get the lines that are cut off. */
export function truncateInPlace(file: LiveFile, fd: number, size: number, caller: Caller): Later<void> {
  const before = sizeOf(fd);
  const splice = { start: size, end: before, length: 0, truncation: true };
  const finish = () => {
    dropSetId(file, fd, caller);
    if (size < before) file.afterSplice(splice);
    file.expireAttr();
  };
  const owed = size < before && [...file.listeners].some((listener) => listener.losesBytesTo?.(splice));
  if (!owed && before - size <= LARGE_FILE) {
    fs.ftruncateSync(fd, size);
    return finish();
  }
  return file.withAppendsPaused(async () => {
    const readable = owed ? attempt(() => file.open(fs.constants.O_RDONLY)) : undefined;
    if (readable !== undefined) await file.beforeSplice(readable, splice).finally(() => fs.closeSync(readable));
    await ftruncate(fd, size);
    finish();
  });
}
