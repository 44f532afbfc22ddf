/**
 * The Disk for hosts without Linux's calls, on Node's own. It works by path, and as the server's
 * own user, so it must not serve other users.
 */
import fs from 'node:fs';
import type { DirEntry, Disk, Folder, FolderReader, NewTime, Stat, Usage } from './disk.js';
import { SystemError } from './errno.js';
import { copyByReading, readOffThread } from './io.js';
import { bind, check, stringSlot } from './libc.js';
import { AT_FDCWD, KNOWN_PROCESSOR } from './linux/abi.js';
import { statAt } from './linux/stat.js';
import { setTimes } from './set-times.js';
import { usageOf } from './usage.js';
import { WithXattrs } from './xattr.js';

const { O_NOFOLLOW, O_NOCTTY, O_CREAT, O_EXCL, O_WRONLY, S_IFMT, S_IFREG, S_IFIFO } = fs.constants;
const mkfifo = bind('int mkfifo(const void *, int)');
const slot = stringSlot();

const bytes = (path: string) => Buffer.from(path, 'latin1');

function convert(stat: fs.BigIntStats): Stat {
  return {
    dev: Number(stat.dev),
    ino: stat.ino,
    mode: Number(stat.mode),
    nlink: Number(stat.nlink),
    uid: Number(stat.uid),
    gid: Number(stat.gid),
    rdev: Number(stat.rdev),
    size: Number(stat.size),
    blocks: Number(stat.blocks),
    atime: stat.atimeNs,
    mtime: stat.mtimeNs,
    ctime: stat.ctimeNs,
    // macOS moves a file's birth back when its mtime is set earlier, so it identifies nothing.
    birth: 0n,
    flags: 0,
  };
}

/** Gives undefined when there is no such path. On Linux, Node's lstat would trigger an automount. */
function statOf(target: string | number): Stat | undefined {
  const isPath = typeof target === 'string';
  if (process.platform === 'linux' && KNOWN_PROCESSOR) {
    const stat = isPath ? statAt(AT_FDCWD, target) : statAt(target, '');
    return stat && { ...stat, birth: 0n, flags: 0 };
  }
  const stat = isPath
    ? fs.lstatSync(bytes(target), { bigint: true, throwIfNoEntry: false })
    : fs.fstatSync(target, { bigint: true });
  return stat && convert(stat);
}

/** A path, or else an open descriptor. */
class PortableRef extends WithXattrs implements Folder {
  constructor(private readonly target: string | number) {
    super();
  }

  get path(): string {
    if (typeof this.target === 'number') throw new SystemError('ENOTSUP');
    return this.target;
  }

  private child(name: string): Buffer {
    return bytes(`${this.path}/${name}`);
  }

  protected xattrTarget(): ['fd' | 'link', string | number] {
    return [typeof this.target === 'number' ? 'fd' : 'link', this.target];
  }

  locator(): string | undefined {
    return typeof this.target === 'string' ? bytes(this.target).toString() : undefined;
  }

  stat(): Stat {
    const stat = statOf(this.target);
    if (!stat) throw new SystemError('ENOENT');
    return stat;
  }

  chmod(mode: number): void {
    if (typeof this.target === 'number') fs.fchmodSync(this.target, mode);
    else if (fs.lstatSync(bytes(this.target)).isSymbolicLink()) throw new SystemError('ENOTSUP');
    else fs.chmodSync(bytes(this.target), mode);
  }

  chown(uid: number, gid: number): void {
    if (typeof this.target === 'number') fs.fchownSync(this.target, uid, gid);
    else fs.lchownSync(bytes(this.target), uid, gid);
  }

  utimes(atime: NewTime, mtime: NewTime): void {
    setTimes(this.target, atime, mtime);
  }

  access(mask: number): void {
    fs.accessSync(bytes(this.path), mask);
  }

  readlink(): string {
    return fs.readlinkSync(bytes(this.path), 'latin1');
  }

  statfs(): Usage {
    return usageOf(bytes(this.path));
  }

  reopen(flags: number): number {
    return fs.openSync(bytes(this.path), flags | O_NOFOLLOW);
  }

  linkInto(folder: Folder, name: string): void {
    fs.linkSync(bytes(this.path), own(folder).child(name));
  }

  close(): void {
    // Nothing is held.
  }

  statOf(name: string): Stat | undefined {
    return statOf(`${this.path}/${name}`);
  }

  open(name: string, flags: number, mode = 0): number {
    return fs.openSync(this.child(name), flags | O_NOFOLLOW | O_NOCTTY, mode);
  }

  openUnnamed(): number {
    throw new SystemError('ENOTSUP');
  }

  read(): FolderReader {
    const list = (): DirEntry[] =>
      fs.readdirSync(bytes(this.path), 'latin1').map((name) => ({ name, ino: 0n, type: 0 }));
    let entries = list();
    return {
      folder: this,
      next: () => entries.splice(0),
      rewind: () => (entries = list()),
      close: () => (entries = []),
    };
  }

  mkdir(name: string, mode: number): void {
    fs.mkdirSync(this.child(name), mode);
  }

  mknod(name: string, mode: number): void {
    if ((mode & S_IFMT) === S_IFREG) fs.closeSync(this.open(name, O_CREAT | O_EXCL | O_WRONLY, mode & ~S_IFMT));
    else if ((mode & S_IFMT) === S_IFIFO) check(mkfifo(slot(`${this.path}/${name}`), mode & ~S_IFMT));
    else throw new SystemError('EPERM');
  }

  symlink(name: string, target: string): void {
    fs.symlinkSync(bytes(target), this.child(name));
  }

  unlink(name: string): void {
    fs.unlinkSync(this.child(name));
  }

  rmdir(name: string): void {
    fs.rmdirSync(this.child(name));
  }

  rename(name: string, to: Folder, newName: string, flags = 0): void {
    if (flags !== 0) throw new SystemError('EINVAL');
    fs.renameSync(this.child(name), own(to).child(newName));
  }
}

function own(folder: Folder): PortableRef {
  if (!(folder instanceof PortableRef)) throw new SystemError('EXDEV');
  return folder;
}

export const portableDisk: Disk = {
  // macOS keeps ACLs and file flags outside the extended attributes.
  copiesMetadata: process.platform === 'linux',
  worksByDescriptor: false,
  top: (path) => new PortableRef(Buffer.from(path).toString('latin1')),
  reach: (top, path) => (path === '' ? top : new PortableRef(`${own(top).path}/${path}`)),
  ref: (fd) => new PortableRef(fd),
  actAs: (_who, action) => action(),
  read: readOffThread,
  copy: copyByReading,
};
