/** Files and folders held by descriptor, so that no rename or symlink can change what a call reaches. */
import fs from 'node:fs';
import type { DirEntry, Folder, FolderReader, NewTime, Stat, Usage } from '../disk.js';
import { SystemError } from '../errno.js';
import { setPosition } from '../io.js';
import { bind, check, stringSlot } from '../libc.js';
import { setTimes } from '../set-times.js';
import { usageOf } from '../usage.js';
import { WithXattrs } from '../xattr.js';
import * as abi from './abi.js';
import { statAt } from './stat.js';

const { O_RDONLY, O_RDWR, O_DIRECTORY, O_NOFOLLOW, O_NOCTTY } = fs.constants;
const { SYS, AT_FDCWD, O_CLOEXEC } = abi;

const openat = bind('int openat(int, const void *, int, int)');
const close = bind('int close(int)');
const fchownat = bind('int fchownat(int, const void *, int, int, int)');
const fchmod = bind('int fchmod(int, int)');
const faccessat = bind('int faccessat(int, const void *, int, int)');
const readlinkat = bind('long readlinkat(int, const void *, void *, size_t)');
const mkdirat = bind('int mkdirat(int, const void *, int)');
const symlinkat = bind('int symlinkat(const void *, int, const void *)');
const linkat = bind('int linkat(int, const void *, int, const void *, int)');
const unlinkat = bind('int unlinkat(int, const void *, int)');
const mknodat = bind('long syscall(long, long, const void *, long, long)');
const renameat2 = bind('long syscall(long, long, const void *, long, const void *, long)');
const getdents = bind('long syscall(long, long, void *, long)');

const first = stringSlot();
const second = stringSlot();
const scratch = Buffer.alloc(32768);

/** A folder from another Disk is as good as one on another device. */
export function fdOf(folder: Folder): number {
  if (!(folder instanceof LinuxRef)) throw new SystemError('EXDEV');
  return folder.reached();
}

export class LinuxRef extends WithXattrs implements Folder {
  constructor(
    public fd: number,
    private readonly owned: boolean,
  ) {
    super();
  }

  /** Its descriptor, which a subclass may open only now. */
  reached(): number {
    return this.fd;
  }

  /** Most calls refuse an O_PATH descriptor, but follow its link in /proc to the very same inode. */
  locator(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  protected xattrTarget(): ['path' | 'fd', string | number] {
    return ['path', this.locator()];
  }

  stat(): Stat {
    const stat = statAt(this.fd, '');
    if (!stat) throw new SystemError('ENOENT');
    return stat;
  }

  chmod(mode: number): void {
    fs.chmodSync(this.locator(), mode);
  }

  chown(uid: number, gid: number): void {
    check(fchownat(this.fd, first(''), uid | 0, gid | 0, abi.AT_EMPTY_PATH));
  }

  utimes(atime: NewTime, mtime: NewTime): void {
    setTimes(this.locator(), atime, mtime, true);
  }

  access(mask: number): void {
    check(faccessat(AT_FDCWD, first(this.locator()), mask, abi.AT_EACCESS));
  }

  readlink(): string {
    return scratch.toString('latin1', 0, check(readlinkat(this.fd, first(''), scratch, scratch.length)));
  }

  statfs(): Usage {
    return usageOf(this.locator());
  }

  reopen(flags: number): number {
    return check(openat(AT_FDCWD, first(this.locator()), flags | O_CLOEXEC, 0));
  }

  linkInto(folder: Folder, name: string): void {
    check(linkat(AT_FDCWD, first(this.locator()), fdOf(folder), second(name), abi.AT_SYMLINK_FOLLOW));
  }

  close(): void {
    if (this.owned) close(this.fd);
  }

  statOf(name: string): Stat | undefined {
    return statAt(this.fd, name);
  }

  open(name: string, flags: number, mode = 0): number {
    return check(openat(this.fd, first(name), flags | O_NOFOLLOW | O_NOCTTY | O_CLOEXEC, mode));
  }

  openUnnamed(): number {
    return this.open('.', abi.O_TMPFILE | O_RDWR, 0o600);
  }

  read(): FolderReader {
    const fd = this.reopen(O_RDONLY | O_DIRECTORY);
    return {
      folder: new LinuxRef(fd, false),
      next: () => readEntries(fd),
      rewind: () => setPosition(fd, 0),
      seek: (place) => setPosition(fd, place),
      close: () => close(fd),
    };
  }

  mkdir(name: string, mode: number): void {
    check(mkdirat(this.fd, first(name), mode));
  }

  mknod(name: string, mode: number, rdev: number): void {
    check(mknodat(SYS.mknodat, this.fd, first(name), mode, rdev));
  }

  symlink(name: string, target: string): void {
    check(symlinkat(first(target), this.fd, second(name)));
  }

  unlink(name: string): void {
    check(unlinkat(this.fd, first(name), 0));
  }

  rmdir(name: string): void {
    check(unlinkat(this.fd, first(name), abi.AT_REMOVEDIR));
  }

  rename(name: string, to: Folder, newName: string, flags = 0): void {
    check(renameat2(SYS.renameat2, this.fd, first(name), fdOf(to), second(newName), flags));
  }
}

/** A descriptor that is open for reading or writing, and so needs no way round through /proc. */
export class OpenRef extends LinuxRef {
  protected override xattrTarget(): ['fd', number] {
    return ['fd', this.fd];
  }

  override chmod(mode: number): void {
    check(fchmod(this.fd, mode));
  }

  override utimes(atime: NewTime, mtime: NewTime): void {
    setTimes(this.fd, atime, mtime);
  }
}

export function readEntries(fd: number): DirEntry[] {
  const length = check(getdents(SYS.getdents64, fd, scratch, scratch.length));
  const entries: DirEntry[] = [];
  for (let at = 0; at < length; at += scratch.readUInt16LE(at + 16)) {
    entries.push({
      ino: scratch.readBigUInt64LE(at),
      next: scratch.readBigInt64LE(at + 8),
      type: scratch.readUInt8(at + 18) << 12,
      name: scratch.toString('latin1', at + 19, scratch.indexOf(0, at + 19)),
    });
  }
  return entries;
}
