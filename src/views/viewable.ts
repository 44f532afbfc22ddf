/** All that reading views need of a file. The source's files are one kind; anything else that has bytes can be another. */
import type { Attr, Caller, Later, Transfer } from '../vfs/types.js';
import type { Bytes } from './text/bytes.js';

/** Something that has a name and can be opened for reading. */
export interface Viewable {
  /** Where it is in the mount. A view's path is this and a suffix. */
  path(): string;
  /** The file name that says how it has its fields, such as `prices.csv`. */
  name(): string;
  /** Views take their owner, times and permissions from this. */
  attr(): Attr;
  /** Checks the caller's rights. Of `flags`, only O_NONBLOCK can be set. */
  open(flags: number, caller: Caller): Later<OpenBytes>;
  /** As `open`, for a `stat` of a view, which should not count as a reader. `open` serves where this is missing. */
  peek?(caller: Caller): Later<OpenBytes>;
  access(mask: number, caller: Caller): Later<void>;
  getxattr(name: string, caller: Caller): Buffer | undefined;
}

/** One version of a file, open for reading. */
export interface OpenBytes extends Bytes {
  readonly size: number;
  /** Indexes are kept under this object, so give the same one at each open. */
  readonly identity: object;
  /** As `read`, on behalf of a program's own read of a view. The result is good until the next call. */
  serve?(position: number, length: number, transfer: Transfer): Later<Buffer>;
  /** Missing where the bytes of `identity` never change. It gives undefined when no index may be shared. */
  state?(): FileState | undefined;
  /** Whether some program is known to have the file open for writing. */
  isBeingWritten?(): Later<boolean>;
  release(): void;
}

/** What tells whether an index is still true of a file that can change. */
export interface FileState {
  readonly ino: bigint;
  readonly size: number;
  readonly ctime: bigint;
  /** Rises at every known change other than an append. */
  readonly generation: number;
  /** Whether someone may be changing old bytes without `generation` rising yet. */
  hasWriter(): boolean;
}
