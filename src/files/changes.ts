/** What the policies above hear of every file in the source, open or not. */
import type { Inode, Link } from '../source/inode.js';
import type { Permissions } from '../source/permissions.js';
import type { Actor } from '../vfs/activity.js';
import type { Caller, Later } from '../vfs/types.js';
import type { LiveFile } from './live-file.js';

export interface Author extends Actor {
  /** Given where the process may have gone by now. */
  readonly command?: string;
}

/** Content that is about to be destroyed. It is the file's turn, and its appends are paused while anyone waits. */
export interface Overwrite {
  readonly file: LiveFile;
  readonly author: Author;
  readonly cause: 'open' | 'truncate' | 'rewrite' | 'edit' | 'drain' | 'rename';
  /** True when the inode's own bytes change. Otherwise it only loses a name, to a new inode. */
  readonly inPlace: boolean;
  /** For a rename: the name that is lost, and what takes it. */
  readonly rename?: { readonly link: Link; readonly moved: Inode; readonly caller: Caller };
}

/** Output that is not going to be in the file: a rewrite's, an edit's or an appender's. A descriptor is good only during the call. */
export interface Discard {
  readonly file: LiveFile;
  readonly author: Author;
  readonly reason: 'killed' | 'failed' | 'abandoned' | 'uncarried';
  readonly content: number | Buffer;
  /** Who may read it, if not those who may read the file. */
  readonly permissions?: Permissions;
}

/** A method that gets `proceed` calls it once, and passes on its failure. It must not fail by itself. */
export interface ChangeListener {
  /** A file has come into use. */
  using?(file: LiveFile): void;
  /** A commit is about to take its place in line. Its writer may go on before the overwrite comes. */
  queued?(file: LiveFile): void;
  overwriting?(overwrite: Overwrite, proceed: () => Later<void>): Later<void>;
  /** A regular file is about to be unlinked. It is the file's turn. */
  unlinking?(file: LiveFile, link: Link, caller: Caller, proceed: () => Later<void>): Later<void>;
  /** Anything was renamed, a folder too. An exchange is two of these. */
  renamed?(inode: Inode, from: Link, to: Link, caller: Caller, exchanged: boolean): void;
  /** A regular file was made by an open. */
  created?(file: LiveFile, link: Link, caller: Caller): void;
  /** Gives words for `self/errors` on where the output is kept, if it is. */
  discarded?(discard: Discard): string | undefined;
}

type Step = () => Later<void>;

export class Changes {
  /** The first one's work goes round that of the others. */
  readonly listeners: ChangeListener[] = [];

  /** Call it in the file's turn. */
  overwrite(overwrite: Overwrite, action: Step): Later<void> {
    const around = (proceed: Step, listener: ChangeListener) => () =>
      listener.overwriting ? listener.overwriting(overwrite, proceed) : proceed();
    return overwrite.file.withAppendsPaused(this.listeners.reduceRight(around, action));
  }

  unlink(file: LiveFile, link: Link, caller: Caller, action: Step): Later<void> {
    const around = (proceed: Step, listener: ChangeListener) => () =>
      listener.unlinking ? listener.unlinking(file, link, caller, proceed) : proceed();
    return this.listeners.reduceRight(around, action)();
  }

  discard(discard: Discard): string | undefined {
    return this.listeners.map((listener) => listener.discarded?.(discard)).find((where) => where !== undefined);
  }
}
