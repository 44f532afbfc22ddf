/**
 * Making a process's descriptors outlive it, at no cost for each.
 *
 * The holder is a process that shares the descriptor table itself, as a thread would, and only sleeps. Whenever
 * its maker dies, every file is still open as it was at that instruction, with its locks and its position.
 * It sleeps in a read of a socket, and ends by itself when the other end of that is closed.
 */
import fs from 'node:fs';
import { attempt, codeOf } from '../errors.js';
import { addressOf, bind, check } from '../libc.js';
import { HOLDER_NAME } from '../process.js';
import { O_PATH } from './abi.js';

const clone = bind('int clone(uintptr_t, void *, int, uintptr_t)');
const dlsym = bind('uintptr_t dlsym(void *, const char *)');
const fdopen = bind('uintptr_t fdopen(int, const char *)');
const setvbuf = bind('int setvbuf(uintptr_t, void *, int, size_t)');
const sigmask = bind('int pthread_sigmask(int, const void *, void *)');
const prctl = bind('int prctl(int, long, long, long, long)');
const waitpid = bind('int waitpid(int, void *, int)');
const syscall = bind('long syscall(long, long, long, long)');
const lseek = bind('int64_t lseek(int, int64_t, int)');

const [CLONE_FILES, CLONE_PARENT] = [0x400, 0x8000];
const [UNBUFFERED, SIG_SETMASK, PR_SET_DUMPABLE, WNOHANG, SEEK_CUR] = [2, 2, 4, 1, 1];
/** The same on every processor. */
const [PIDFD_OPEN, PIDFD_GETFD] = [434, 438];
const STACK = 64 << 10;
const SIGSET = 128;
const { O_WRONLY, O_RDWR, O_APPEND, O_NOATIME, O_NONBLOCK } = fs.constants;

/**
 * Starts a holder as a child of this process's parent, and gives its pid. It runs one function of the C library, in
 * a copy of our memory, so the earlier this is called, the smaller it is. No signal but SIGKILL ends it.
 */
export function startHolder(lifeline: number): number {
  const stream = fdopen(lifeline, 'r');
  const sleep = dlsym(null, 'fgetc');
  if (!stream || !sleep) throw new Error('this C library cannot start a process that shares descriptors');
  setvbuf(stream, null, UNBUFFERED, 0);
  const [stack, mask, { title }] = [Buffer.alloc(STACK), Buffer.alloc(SIGSET), process];
  // Acting as another user has turned this off, and the parent could not look at the holder.
  prctl(PR_SET_DUMPABLE, 1, 0, 0, 0);
  process.title = HOLDER_NAME;
  sigmask(SIG_SETMASK, Buffer.alloc(SIGSET, 0xff), mask);
  try {
    return check(clone(sleep, (addressOf(stack) + BigInt(STACK)) & ~15n, CLONE_FILES | CLONE_PARENT, stream));
  } finally {
    sigmask(SIG_SETMASK, mask, null);
    process.title = title;
  }
}

/** For the parent: whether a holder has ended. Node reaps only the children that it started. */
export const reap = (holder: number): boolean => waitpid(holder, null, WNOHANG) !== 0;

/** A descriptor outlives a chmod. An owner can always let itself in. */
function openAsOwner(link: string, flags: number): number {
  const fd = attempt(() => fs.openSync(link, flags), ['EACCES']);
  if (fd !== undefined) return fd;
  const mode = fs.statSync(link).mode & 0o7777;
  fs.chmodSync(link, mode | 0o600);
  try {
    return fs.openSync(link, flags);
  } finally {
    fs.chmodSync(link, mode);
  }
}

/** The same file, opened as it was and at the same position, but without its locks. */
function openAgain(holder: number, fd: number): number {
  const info = fs.readFileSync(`/proc/${holder}/fdinfo/${fd}`, 'latin1');
  const [, position = '0', octal = '0'] = /^pos:\t(\d+)\nflags:\t(\d+)/.exec(info) ?? [];
  const flags = parseInt(octal, 8) & (O_WRONLY | O_RDWR | O_APPEND | O_NOATIME | O_PATH);
  const copy = openAsOwner(`/proc/${holder}/fd/${fd}`, flags | O_NONBLOCK);
  lseek(copy, BigInt(position), SEEK_CUR);
  return copy;
}

function isFileOrFolder(holder: number, fd: number): boolean {
  try {
    return /^\/(?!dev\/(?:fuse|null|tty\w*|pts\/\d+)$)/.test(fs.readlinkSync(`/proc/${holder}/fd/${fd}`));
  } catch (error) {
    return codeOf(error) === 'ENAMETOOLONG';
  }
}

/**
 * For the parent: copies of the holder's files and folders, by the numbers they have there. Where pidfd_getfd is
 * missing or forbidden, as in most containers, they are opened again. One that cannot be had is left out.
 */
export function takeDescriptors(holder: number): Map<number, number> {
  const taken = new Map<number, number>();
  const numbers = fs.readdirSync(`/proc/${holder}/fd`).map(Number);
  const pidfd = syscall(PIDFD_OPEN, holder, 0, 0);
  for (const fd of numbers.filter((number) => number > 2 && isFileOrFolder(holder, number))) {
    const copy = syscall(PIDFD_GETFD, pidfd, fd, 0);
    attempt(() => taken.set(fd, copy >= 0 ? copy : openAgain(holder, fd)));
  }
  if (pidfd >= 0) fs.closeSync(pidfd);
  return taken;
}
