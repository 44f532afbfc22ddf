import { setTimeout as sleep } from 'node:timers/promises';
import type { MemoryFolder } from '../stats/folder.js';
import { interruptible } from '../vfs/later.js';

/** A program tries to attach again at least once a second. */
const RETURN_MS = 3000;
const LOOK_MS = 10;

/**
 * After a restart, a program's files are missing until it has attached again. So for a moment a lookup of a missing name
 * at the top of the stats tree waits for it. Names with a dot are how programs find the mount, and must not wait.
 */
export function awaitReturningPrograms(top: MemoryFolder): void {
  const [lookup, until] = [top.lookup.bind(top), performance.now() + RETURN_MS];
  const isDue = (name: string) => performance.now() < until && !name.startsWith('.') && !top.children.has(name);
  const arrival = async (name: string) => {
    while (isDue(name)) await sleep(LOOK_MS);
    return lookup(name);
  };
  top.lookup = (name, caller) => (caller && isDue(name) ? interruptible(arrival(name), caller) : lookup(name));
}
