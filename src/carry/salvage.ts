/** Appends that are not carried go to history, so that a wrong guess loses nothing. */
import type { Author } from '../change/change.js';
import type { LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import type { Permissions } from '../source/permissions.js';
import { MOST_SAVED } from './append-log.js';
import { gather, lengthOf, readPieces, type Piece } from './copying.js';

export interface Leftover {
  /** Reads the file that the pieces lie in. */
  readonly fd: number;
  readonly pieces: Piece[];
  /** Of that file, where another has taken its name: the bytes must get no new readers. */
  readonly permissions?: Permissions;
}

/** Gives words on where they are kept, if they are. Up to 32 MiB need no room on the disk. */
export async function salvage(
  file: LiveFile,
  author: Author,
  { fd, pieces, permissions }: Leftover,
): Promise<string | undefined> {
  const keep = (content: number | Buffer) =>
    file.files.ask((policy) => policy.discarded?.({ file, author, reason: 'uncarried', content, permissions }));
  try {
    if (lengthOf(pieces) <= MOST_SAVED) return keep(await readPieces(fd, pieces));
    return closing(await gather(file, fd, pieces), keep);
  } catch (error) {
    return void file.gaveUp(author, 'appends that were not carried could not be kept', error);
  }
}
