/** Going on where a filesystem that went away left off. This runs on the filesystem's thread. */
import fs from 'node:fs';
import path from 'node:path';
import { namesIn, using, type Folder, type Stat } from '../disk.js';
import { SystemError } from '../errno.js';
import { attempt } from '../errors.js';
import { positionOf, repoint, setPosition } from '../io.js';
import { linuxDisk } from '../linux/disk.js';
import { LinuxRef } from '../linux/file-ref.js';

const { O_RDONLY, O_CREAT, O_EXCL, O_TRUNC, O_NONBLOCK, S_IFMT } = fs.constants;
/** How much that others have appended meanwhile is searched for an append that may have arrived. */
const MOST_SEARCHED = 64 << 20;
const UNKNOWN = -1;

export type FileIdentity = Pick<Stat, 'ino' | 'birth' | 'mode'>;

const isSame = (stat: Stat | undefined, { ino, birth, mode }: FileIdentity) =>
  stat?.ino === ino && stat.birth === birth && (stat.mode & S_IFMT) === (mode & S_IFMT);

function openIfSame(folder: Folder, name: string, flags: number, file: FileIdentity): number | undefined {
  if (!isSame(folder.statOf(name), file)) return undefined;
  const fd = folder.open(name, (flags & ~(O_CREAT | O_EXCL | O_TRUNC)) | O_NONBLOCK);
  if (isSame(new LinuxRef(fd, false).stat(), file)) return fd;
  fs.closeSync(fd);
  return undefined;
}

/** Points `fd` at the same file on the new mount, and gives its path. It may have been renamed within its folder. */
export function reopenInPlace(fd: number, top: number, was: string, flags: number, file: FileIdentity): string {
  const [parent, name] = [path.dirname(was), path.basename(was) || '.'];
  return using(linuxDisk.reach(new LinuxRef(top, false), parent === '.' ? '' : parent, true), (folder) => {
    for (const names of [() => [name], () => namesIn(folder)])
      for (const candidate of names()) {
        const fresh = openIfSame(folder, candidate, flags, file);
        if (fresh === undefined) continue;
        attempt(() => setPosition(fresh, positionOf(fd)));
        repoint(fd, fresh);
        fs.closeSync(fresh);
        return candidate === name ? was : path.join(parent, candidate);
      }
    throw new SystemError('ESTALE');
  });
}

/** How many of the first bytes of `data` the file has had since it was `size` long, and where they end. */
function arrived(fd: number, data: Uint8Array, size: number): [count: number, end: number] {
  const reader = new LinuxRef(fd, false).reopen(O_RDONLY);
  try {
    const buffer = Buffer.allocUnsafe(Math.min(Math.max(fs.fstatSync(reader).size - size, 0), MOST_SEARCHED));
    const added = buffer.subarray(0, fs.readSync(reader, buffer, 0, buffer.length, size));
    const at = added.indexOf(data);
    if (at >= 0) return [data.length, size + at + data.length];
    return added.equals(data.subarray(0, added.length)) ? [added.length, size + added.length] : [0, size];
  } finally {
    fs.closeSync(reader);
  }
}

/**
 * An append that fails because the filesystem went away may have arrived all the same. So the size before it
 * is left in `doubt`, which is shared memory, and the next try looks at what has come since.
 */
export function appendOnce(fd: number, data: Uint8Array, doubt: Float64Array): number {
  const [before = UNKNOWN] = doubt;
  const [count, end] = before === UNKNOWN ? [0, 0] : arrived(fd, data, before);
  if (count > 0) setPosition(fd, end);
  if (count === data.length) return count;
  if (count === 0) doubt[0] = fs.fstatSync(fd).size;
  return count + fs.writeSync(fd, data, count, data.length - count, null);
}

export const newDoubt = (): Float64Array => new Float64Array(new SharedArrayBuffer(8)).fill(UNKNOWN);
