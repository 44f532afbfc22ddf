/** What a policy may hear of files, and say of them, besides their changes. */
import type { Policy } from '../change/apply.js';
import type { Author } from '../change/change.js';
import type { Inode, Link } from '../source/inode.js';
import type { Permissions } from '../source/permissions.js';
import type { Caller, Later } from '../vfs/types.js';
import type { LiveFile } from './live-file.js';

/** Output that is not going to be in the file: a rewrite's, an edit's or an appender's. A descriptor is good only during the call. */
export interface Discard {
  readonly file: LiveFile;
  readonly author: Author;
  readonly reason: 'killed' | 'failed' | 'abandoned' | 'uncarried';
  readonly content: number | Buffer;
  /** Who may read it, if not those who may read the file. */
  readonly permissions?: Permissions;
}

export interface FilePolicy extends Policy {
  /** A file has come into use. */
  using?(file: LiveFile): void;
  /** A commit is about to take its place in line. Its writer may go on before it is applied. */
  queued?(file: LiveFile): void;
  /** Gives words for `self/errors` on where the output is kept, if it is. */
  discarded?(discard: Discard): string | undefined;
  /** Whether a caller is not to find the regular file that has a name. `creating` is known to be an exclusive create. */
  hides?(link: Link, caller: Caller, creating: boolean): Later<boolean> | undefined;
  /** The file that `fstat` shows in place of a deleted one. */
  standIn?(inode: Inode): Inode | undefined;
}
