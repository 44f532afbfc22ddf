/** What the helper process does. Paths within the mount are byte strings. */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { using, type Folder } from '../disk.js';
import { SystemError } from '../errno.js';
import { attempt } from '../errors.js';
import { bind, lastError } from '../libc.js';
import { parseLinuxMounts, type MountEntry } from '../mounts.js';
import { HOLDER_NAME, processStatus } from '../process.js';
import { linuxDisk } from './disk.js';

const lgetxattr = bind('long lgetxattr(const void *, const char *, void *, size_t)');
const { O_WRONLY, O_RDWR, O_NONBLOCK } = fs.constants;

interface Descriptor {
  readonly fd: string;
  readonly mount?: string;
  readonly position: number;
  readonly writes: boolean;
}

/** The descriptors that a process has of files with this inode number. Throws if it may not be asked. */
function descriptorsOf(pid: number, ino: string): Descriptor[] {
  return fs.readdirSync(`/proc/${pid}/fdinfo`).flatMap((fd) => {
    const info = attempt(() => fs.readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'latin1')) ?? '';
    if (!info.includes(`\nino:\t${ino}\n`)) return [];
    // Pipes, sockets and devices have small numbers of their own.
    if (!/^\/(?!dev\/(?!shm))/.test(attempt(() => fs.readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? '')) return [];
    const [, position, flags = '0', mount] = /^pos:\t(\d+)\nflags:\t(\d+)\nmnt_id:\t(\d+)/.exec(info) ?? [];
    return { fd, mount, position: Number(position), writes: (parseInt(flags, 8) & (O_WRONLY | O_RDWR)) !== 0 };
  });
}

function deviceOfMount(pid: number, isWanted: (mount: MountEntry) => boolean): string | undefined {
  const mounts = parseLinuxMounts(attempt(() => fs.readFileSync(`/proc/${pid}/mountinfo`, 'utf8')) ?? '');
  return mounts.findLast(isWanted)?.id.split(' ')[1];
}

/** Other filesystems have the same numbers. And the kernel shows the one that it last heard, which may since be another file's. */
function isAnotherFile(pid: number, { fd, mount }: Descriptor, mountpoint: string, ino: string): boolean {
  const ours = deviceOfMount(process.pid, (each) => each.isLivefs && each.mountpoint === mountpoint);
  const its = deviceOfMount(pid, ({ id }) => id.startsWith(`${mount} `));
  if (ours && its && its !== ours) return true;
  const stat = attempt(() => fs.statSync(`/proc/${pid}/fd/${fd}`, { bigint: true }));
  return stat !== undefined && String(BigInt.asUintN(64, stat.ino)) !== ino;
}

export const TASKS = {
  /**
   * Makes the kernel tell those who watch each path that it was modified, and with `closed`, that it
   * was closed after writing. The server answers these calls without doing anything.
   */
  raiseEvents(mountpoint: string, door: string, targets: { path: string; closed: boolean }[]): void {
    using(linuxDisk.top(mountpoint), (top) => {
      // Only our own mount has this name, and anywhere else the calls would be real.
      const { dev } = top.statOf(door) ?? {};
      if (dev === undefined) throw new SystemError('ENOENT');
      const raise = (file: Folder, closed: boolean) => {
        const stat = file.stat();
        if (stat.dev !== dev || (stat.mode & fs.constants.S_IFMT) !== fs.constants.S_IFREG) return;
        attempt(() => file.utimes(undefined, 'now'));
        // A program cannot be run while it is open for writing.
        if (closed && !(stat.mode & 0o111)) fs.closeSync(file.reopen(O_WRONLY | O_NONBLOCK));
      };
      for (const { path, closed } of targets)
        attempt(() => using(linuxDisk.reach(top, path), (file) => raise(file, closed)));
    });
  },

  /** The server answers ESTALE, which makes the kernel look the whole path up again. True if it did. */
  lookUpAgain(mountpoint: string, path: string): boolean {
    const whole = Buffer.concat([Buffer.from(mountpoint), Buffer.from(`/${path}\0`, 'latin1')]);
    return lgetxattr(whole, 'user.livefs', null, 0) < 0 && lastError() === 'ESTALE';
  },

  /** Whether any process that can be seen, but for the server, has the file open for writing. */
  isOpenForWriting(mountpoint: string, ino: string, likely: number[]): boolean {
    const holds = (pid: number) =>
      pid !== process.ppid &&
      attempt(() => descriptorsOf(pid, ino))?.some(
        (found) =>
          found.writes && processStatus(pid)?.name !== HOLDER_NAME && !isAnotherFile(pid, found, mountpoint, ino),
      );
    return likely.some(holds) || fs.readdirSync('/proc').map(Number).filter(Boolean).some(holds);
  },

  /** Whether each of these processes has the file open, and only at or past `size`. */
  haveReadTo(ino: string, size: number, pids: number[]): boolean {
    return pids
      .map((pid) => descriptorsOf(pid, ino))
      .every((found) => found.length > 0 && found.every(({ position }) => position >= size));
  },

  runProgram(file: string, args: string[]): { ok: boolean; stderr: string } {
    const { status, stderr, error } = spawnSync(file, args, { encoding: 'utf8' });
    return { ok: status === 0, stderr: error?.message ?? stderr };
  },
};

export type Tasks = typeof TASKS;
