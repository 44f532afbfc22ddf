import fs from 'node:fs';
import { closing } from '../source/closing.js';
import { ftruncate, LARGE_FILE, sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { after, ensuring } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import { Intent, Spliced, wasDoneFor } from './intent.js';
import type { LiveFile } from './live-file.js';
import { dropSetId } from './set-id.js';

/** Changes the size of the file itself, in its turn. Followers still get the lines that are cut off. */
export function truncateInPlace(
  file: LiveFile,
  fd: number,
  size: number,
  caller: Caller,
  cause: 'open' | 'truncate' = 'truncate',
): Later<void> {
  if (wasDoneFor(caller)) return undefined;
  const before = sizeOf(fd);
  const splice = { start: size, end: before, length: 0, truncation: true };
  const cut = (): Later<void> => {
    const owed = [...file.listeners].some((listener) => listener.losesBytesTo?.(splice));
    const readable = owed ? attempt(() => file.open(fs.constants.O_RDONLY)) : undefined;
    const saved =
      readable === undefined ? undefined : closing(readable, () => file.beforeSplice(readable, splice), fs.closeSync);
    const resize = () => (before - size > LARGE_FILE ? ftruncate(fd, size) : fs.ftruncateSync(fd, size));
    return after(saved, () => {
      const intent = new Intent(file.inode, new Spliced(file, splice), caller, { shorterThan: before });
      return ensuring(
        () => after(resize(), () => intent.finish()),
        () => intent.end(),
      );
    });
  };
  const overwrite = { file, author: caller, cause, inPlace: true };
  return after(size < before ? file.files.changes.overwrite(overwrite, cut) : fs.ftruncateSync(fd, size), () => {
    dropSetId(file, fd, caller);
    file.expireAttr();
  });
}
