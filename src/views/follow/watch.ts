import { watch, type FSWatcher } from 'node:fs';
import type { FileRef } from '../../sys/disk.js';
import { attempt } from '../../vfs/errors.js';

/** Gives undefined where there is no watch to be had, for want of a path or of room in the kernel. */
export function watchQuietly(
  ref: FileRef,
  changed: (name: string | null, renamed: boolean) => void,
): FSWatcher | undefined {
  const path = ref.locator();
  if (path === undefined) return undefined;
  const watcher = attempt(() => watch(path, 'latin1', (event, name) => changed(name, event === 'rename')));
  return watcher?.on('error', () => changed(null, true));
}
