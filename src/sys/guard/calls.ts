/** What a filesystem's thread can be asked to do. Each call takes a descriptor first, and plain data after it. */
import fs from 'node:fs';
import { using, type DirEntry, type Stat } from '../disk.js';
import { attempt } from '../errors.js';
import { setPosition } from '../io.js';
import { linuxDisk } from '../linux/disk.js';
import { fdOf, LinuxRef, OpenRef, readEntries } from '../linux/file-ref.js';
import { routableCalls } from '../routes.js';
import { appendOnce, reopenInPlace } from './recover.js';

type Call = (...args: unknown[]) => unknown;

/** A new descriptor, and the file that it has open if that was asked for. */
export type Opened = [fd: number, stat?: Stat];

const at = (fd: number) => new LinuxRef(fd, false);
const opened = (fd: number, identify: boolean): Opened => [fd, identify ? attempt(() => at(fd).stat()) : undefined];

const CALLS = {
  onPath: (fd: number, method: string, ...args: unknown[]) => invoke(at(fd), method, args),
  onOpen: (fd: number, method: string, ...args: unknown[]) => invoke(new OpenRef(fd, false), method, args),
  top: (path: string) => fdOf(linuxDisk.top(path)),
  reach: (fd: number, path: string, entering: boolean, identify: boolean) =>
    opened(fdOf(linuxDisk.reach(at(fd), path, entering)), identify),
  open: (fd: number, name: string, flags: number, mode: number, identify: boolean) =>
    opened(at(fd).open(name, flags, mode), identify),
  reopen: (fd: number, flags: number, identify: boolean) => opened(at(fd).reopen(flags), identify),
  rename: (fd: number, name: string, to: number, newName: string, flags: number) =>
    at(fd).rename(name, at(to), newName, flags),
  link: (fd: number, folder: number, name: string) => at(fd).linkInto(at(folder), name),
  entries: (fd: number, place: bigint): DirEntry[] => (setPosition(fd, place), readEntries(fd)),

  /** No filesystem answers `statfs` from a cache. The `stat` is for when it has stopped answering. */
  probe(fd: number, path: string): Stat {
    return using(linuxDisk.reach(at(fd), path), (ref) => {
      ref.statfs();
      return ref.stat();
    });
  },

  close: (fd: number) => fs.closeSync(fd),
  fstat: (fd: number, options?: fs.StatOptions) => fs.fstatSync(fd, options),
  ftruncate: (fd: number, size?: number) => fs.ftruncateSync(fd, size),
  fchmod: (fd: number, mode: number) => fs.fchmodSync(fd, mode),
  write: (fd: number, data: Uint8Array, offset: number | null) => fs.writeSync(fd, data, 0, data.length, offset),
  read(fd: number, size: number, offset: number | null): Uint8Array {
    const buffer = new Uint8Array(size);
    return buffer.subarray(0, fs.readSync(fd, buffer, 0, size, offset));
  },
  appendOnce,
  reopenInPlace,
};

function invoke(subject: object, method: string, args: unknown[]): unknown {
  return (subject as Record<string, Call>)[method]?.(...args);
}

export function perform(name: string, args: unknown[]): unknown {
  const call = (CALLS as unknown as Record<string, Call | undefined>)[name] ?? (routableCalls.get(name) as Call);
  return call(...args);
}
