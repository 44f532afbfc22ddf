/** Questions about open flags and file modes, in this platform's numbers. */
import { constants } from 'node:fs';

const { O_WRONLY, O_RDWR, O_APPEND, O_TRUNC, O_NONBLOCK, S_IFMT, S_IFREG, S_IFDIR, S_IFLNK } = constants;

export const ACCESS_MODE = O_WRONLY | O_RDWR;

/** Linux marks the open that `execve` makes. */
const FOR_EXECUTION = process.platform === 'linux' ? 0x20 : 0;

export const executes = (flags: number): boolean => (flags & FOR_EXECUTION) !== 0 && !(flags & ACCESS_MODE);
export const reads = (flags: number): boolean => (flags & ACCESS_MODE) !== O_WRONLY;
export const writes = (flags: number): boolean => (flags & (ACCESS_MODE | O_TRUNC)) !== 0;
export const appends = (flags: number): boolean => (flags & O_APPEND) !== 0;
export const truncates = (flags: number): boolean => (flags & O_TRUNC) !== 0;
export const mayBlock = (flags: number): boolean => (flags & O_NONBLOCK) === 0;

export const typeOf = (mode: number): number => mode & S_IFMT;
export const isFile = (mode: number): boolean => typeOf(mode) === S_IFREG;
export const isFolder = (mode: number): boolean => typeOf(mode) === S_IFDIR;
export const isSymlink = (mode: number): boolean => typeOf(mode) === S_IFLNK;

/** The mode of `fallocate` that only sets blocks aside. */
export const KEEP_SIZE = 1;
