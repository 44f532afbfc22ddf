import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryFolder } from '../stats/folder.js';
import { after, interruptible } from '../vfs/later.js';
import type { Caller } from '../vfs/types.js';

/** A program tries to attach again at least once a second. */
const RETURN_MS = 3000;
const LOOK_MS = 25;

/**
 * After a restart, a program's files and series are missing until it has attached again. So for a moment a lookup of a
 * missing name waits for it, but where names are made. Names with a dot are how programs find the mount, and must not wait.
 */
export function awaitReturningPrograms(folder: MemoryFolder, until = performance.now() + RETURN_MS): void {
  if ('create' in folder || Object.hasOwn(folder, 'lookup')) return;
  const lookup = folder.lookup.bind(folder);
  const arrival = async (name: string, caller: Caller) => {
    let entry;
    while (!entry && performance.now() < until) entry = await sleep(LOOK_MS).then(() => lookup(name, caller));
    return entry;
  };
  folder.lookup = (name, caller) => {
    if (!caller || performance.now() >= until || name.startsWith('.')) return lookup(name, caller);
    const found = after(lookup(name, caller), (entry) => entry ?? interruptible(arrival(name, caller), caller));
    return after(found, (entry) => {
      if (entry?.node instanceof MemoryFolder) awaitReturningPrograms(entry.node as MemoryFolder, until);
      return entry;
    });
  };
}
