/**
 * What the passthrough needs from the filesystem below it. There are two implementations:
 * linux/disk.ts, exact and fast, and portable-disk.ts, on Node's own calls.
 * Names and paths are byte strings, and times are nanoseconds since 1970.
 */

export interface Stat {
  dev: number;
  ino: bigint;
  mode: number;
  nlink: number;
  uid: number;
  gid: number;
  rdev: number;
  size: number;
  blocks: number;
  atime: bigint;
  mtime: bigint;
  ctime: bigint;
  /** Tells a file from an earlier one with the same number. 0 where it is not recorded. */
  birth: bigint;
  /** The flags that `chattr` sets, as far as they can be read. */
  flags: number;
  /** By fscrypt. */
  encrypted?: boolean;
}

export interface Usage {
  blockSize: number;
  blocks: number;
  freeBlocks: number;
  availableBlocks: number;
  files: number;
  freeFiles: number;
  /** Other machines may change it, and the kernel would not report that. */
  remote: boolean;
  /** Whether what `fsync` wrote of a file with no name is known to outlast a power cut, once the file has one. */
  syncsUnnamed: boolean;
}

export interface DirEntry {
  readonly name: string;
  readonly ino: bigint;
  /** The type bits of the mode, or 0 when unknown. */
  readonly type: number;
  /** Where the listing goes on after it. */
  readonly next?: bigint;
}

export interface Identity {
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
}

export type NewTime = bigint | 'now' | undefined;

/** One file, folder or symlink. A symlink is never followed. */
export interface FileRef {
  stat(): Stat;
  /** Where `stat` can hang: gives its result before that of any later call, and waits for nothing. */
  statSoon?(use: (stat: Stat) => void): void;
  chmod(mode: number): void;
  chown(uid: number, gid: number): void;
  utimes(atime: NewTime, mtime: NewTime): void;
  access(mask: number): void;
  readlink(): string;
  statfs(): Usage;
  getxattr(name: string): Buffer | undefined;
  listxattr(): string[];
  setxattr(name: string, value: Buffer, flags: number): void;
  removexattr(name: string): void;
  /** Opens it afresh. */
  reopen(flags: number): number;
  /** Gives it one more name. */
  linkInto(folder: Folder, name: string): void;
  /** A path that leads to it while it is not closed, if there is one. */
  locator(): string | undefined;
  close(): void;
}

export interface FolderReader {
  next(): DirEntry[];
  rewind(): void;
  /** Goes on from the `next` of an entry. */
  seek?(place: bigint): void;
  /** The folder being read, good until `close`. */
  readonly folder: Folder;
  close(): void;
}

export interface Folder extends FileRef {
  /** Gives undefined when there is no such name. */
  statOf(name: string): Stat | undefined;
  open(name: string, flags: number, mode?: number): number;
  read(): FolderReader;
  mkdir(name: string, mode: number): void;
  mknod(name: string, mode: number, rdev: number): void;
  symlink(name: string, target: string): void;
  unlink(name: string): void;
  rmdir(name: string): void;
  rename(name: string, to: Folder, newName: string, flags?: number): void;
  /** Opens a new file with no name that `linkInto` can name later. Throws where that cannot be done. */
  openUnnamed(): number;
}

export interface Disk {
  /** False where a new file cannot be given all of an old one's metadata. */
  readonly copiesMetadata: boolean;
  /** False where the FileRef of a descriptor can do less than that of a path. */
  readonly worksByDescriptor: boolean;

  /** Opens a folder by its absolute path, as the top of a tree. */
  top(path: string): Folder;
  /** Goes down from `top`. Only with `top` itself may `path` be empty. `entering` a folder triggers its automount. */
  reach(top: Folder, path: string, entering?: boolean): Folder;
  /** An open descriptor as a FileRef. Closing that leaves the descriptor open. */
  ref(fd: number): FileRef;
  /** Runs `action`, which must not wait, with the file permissions of `who`. */
  actAs<T>(who: Identity, action: () => T): T;

  /** Reads at once what is in memory, and the rest off this thread. The result is good until the next call. */
  read(fd: number, size: number, offset: number, scratch: Buffer): Buffer | Promise<Buffer>;
  /** Copies off this thread, and gives the count, which is short only at the end of `from`. */
  copy(from: number, fromOffset: number, to: number, toOffset: number, length: number): Promise<number>;
  allocate?(fd: number, mode: number, offset: number, length: number): Promise<void>;
  hasRangeLocks?(fd: number): boolean;
  seek?(fd: number, offset: number, to: 'data' | 'hole'): number;
}

/** Closes `opened` after `action`, which must not wait. */
export function using<R extends { close(): void }, T>(opened: R, action: (opened: R) => T): T {
  try {
    return action(opened);
  } finally {
    opened.close();
  }
}

export function namesIn(folder: Folder): string[] {
  return using(folder.read(), (reader) => {
    const names: string[] = [];
    for (let batch = reader.next(); batch.length > 0; batch = reader.next())
      for (const { name } of batch) names.push(name);
    return names.filter((name) => name !== '.' && name !== '..');
  });
}
