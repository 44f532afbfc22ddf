/**
 * The folder that this process mounts over, if any. Its path then leads into the mount, where a call by the
 * serving thread would wait for itself. So it is held by one descriptor, and every path that the server
 * opens after mounting goes through `beneath`.
 */
import fs from 'node:fs';
import path from 'node:path';
import { attempt } from './errors.js';
import { SystemError } from './errno.js';

const MOST_SYMLINKS = 40;

let covered: { readonly folder: string; readonly fd: number } | undefined;

export const isWithin = (inner: string, outer: string): boolean => `${inner}/`.startsWith(path.join(outer, '/'));

/** For paths within a source, whose top is the empty one. */
export const isAtOrBelow = (inner: string, place: string): boolean =>
  place === '' || (inner.startsWith(place) && (inner.length === place.length || inner[place.length] === '/'));

/** Call it before mounting, or else with the descriptor that the process which mounted had. */
export function holdCovered(folder: string, fd = fs.openSync(folder, fs.constants.O_DIRECTORY)): void {
  covered = { folder, fd };
}

export const coveredDescriptor = (): number | undefined => covered?.fd;

/**
 * A path to the same thing that stays out of this process's own mount. Symlinks are followed here, as they stand
 * now. Never resolve the result again, nor put `..` after it: both lead back into the mount.
 */
export function beneath(given: string, followLast = true): string {
  if (!covered || !path.isAbsolute(given)) return given;
  const link = `/proc/self/fd/${covered.fd}`;
  // A folder above it may have been renamed.
  const tops = [covered.folder, fs.readlinkSync(link)];
  const reroute = (real: string) => {
    const top = tops.find((folder) => isWithin(real, folder));
    return top === undefined ? real : link + real.slice(top.length);
  };
  const names = given.split('/');
  let [real, entered, symlinks] = ['/', false, 0];
  for (let name = names.shift(); name !== undefined; name = names.shift()) {
    const next = path.join(real, name);
    entered ||= tops.includes(next);
    const stays = tops.includes(next) || (!followLast && names.length === 0);
    const target = stays ? undefined : attempt(() => fs.readlinkSync(reroute(next)));
    if (target === undefined) {
      real = next;
      continue;
    }
    if (++symlinks > MOST_SYMLINKS) throw new SystemError('ELOOP');
    if (path.isAbsolute(target)) real = '/';
    names.unshift(...target.split('/'));
  }
  return entered ? reroute(real) : given;
}

/** For messages: turns the paths that `beneath` gave back into those that the user knows. */
export function asNamed(text: string): string {
  if (!covered) return text;
  const { folder, fd } = covered;
  return text.replace(new RegExp(`/proc/(self|${process.pid})/fd/${fd}\\b`, 'g'), () => folder);
}
