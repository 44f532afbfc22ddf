/**
 * Any call on a share may throw, so that its work is set aside and run again from the start: see sys/guard/section.ts.
 * Whoever opens a file and then makes a call does that inside one of these.
 */
import { closeSoon } from '../sys/io.js';
import { ensuring, undoing } from '../vfs/later.js';

/** Closes `fd` once `work` is done with it, at once or later. */
export function closing<T>(fd: number, work: (fd: number) => T, close = closeSoon): T {
  return ensuring(
    () => work(fd),
    () => close(fd),
  ) as T;
}

/** For work that keeps `fd`, or passes it on. */
export function closingOnFailure<T>(fd: number, work: (fd: number) => T): T {
  return undoing(
    () => work(fd),
    () => closeSoon(fd),
  ) as T;
}
