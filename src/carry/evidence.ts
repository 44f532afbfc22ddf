/** Finding out what rule.ts asks about: programs, paths, locks and content. */
import { isUtf8 } from 'node:buffer';
import { liveOf } from '../files/live-file.js';
import type { Inode } from '../source/inode.js';
import { readOffThread } from '../sys/io.js';
import { processOf } from '../sys/process.js';
import type { Process } from './jobs.js';

const VCS_PATH = /(?:\.git|(?:^|\/)(?:\.hg|\.sl|\.svn|\.bzr|\.jj|\.pijul|\.got|_darcs|CVS))\//;
const VCS_PROGRAM = /^(?:git(?:-.*)?|[cr]?hg|svn|bzr|brz|cvs|jj|fossil|darcs|pijul|got|p4|sl)$/;
const COPIER = /^(?:g?cp|g?mv|g?install|rsync|rclone|scp|dd|(?:bsd|g)?tar|cpio|pax|unzip|ditto)$/;
/** Text is told from this much at each end of the content. */
const SAMPLE = 8192;

export const isVcsPath = (path: string): boolean => VCS_PATH.test(path);
export const isVcs = (command: string): boolean => VCS_PROGRAM.test(command);
export const isCopier = (command: string): boolean => COPIER.test(command) || isVcs(command);

/** A lock counts if the actor or an ancestor took it, as `flock f cmd` does, or opened its descriptor, as in `flock 9`. */
export function holdsLock(actor: Process, inode: Inode): boolean {
  const locks = liveOf(inode)?.lockState;
  if (!locks?.inUse) return false;
  const held = [...locks.flock.holdings.values(), ...locks.fcntl.holdings.values()];
  const holders = new Set(held.flatMap(({ pid, handle }) => [pid, processOf(handle.claim.pid)]));
  for (let at: Process | undefined = actor; at?.pid; at = at.parent) if (holders.has(at.pid)) return true;
  return false;
}

/** Bell to carriage return, and escape, are at home in text. */
const isControl = (byte: number) => byte < 7 || (byte > 13 && byte < 32 && byte !== 27);
const hasUtf16Mark = (bytes: Buffer) => ['fffe', 'feff'].includes(bytes.toString('hex', 0, 2));

/** Text in any encoding has no NUL, but for UTF-16. Where it has other control characters, it must be UTF-8. */
export function isText(start: Buffer, end: Buffer = Buffer.alloc(0)): boolean {
  // A sample may begin or end inside a character.
  const isPlain = (bytes: Buffer) => !bytes.includes(0) && (!bytes.some(isControl) || isUtf8(wholeCharacters(bytes)));
  return hasUtf16Mark(start) || (isPlain(start.subarray(0, SAMPLE)) && isPlain(end.subarray(-SAMPLE)));
}

function wholeCharacters(bytes: Buffer): Buffer {
  const isAscii = (byte: number) => byte < 0x80;
  return bytes.length < SAMPLE ? bytes : bytes.subarray(bytes.findIndex(isAscii), bytes.findLastIndex(isAscii) + 1);
}

export const startOf = (fd: number, size: number): Promise<Buffer> => readOffThread(fd, Math.min(size, SAMPLE), 0);

/** Whether the first `size` bytes of a file are text. */
export async function holdsText(fd: number, size: number): Promise<boolean> {
  return isText(await startOf(fd, size), size > SAMPLE ? await readOffThread(fd, SAMPLE, size - SAMPLE) : undefined);
}
