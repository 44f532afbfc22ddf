import { closeSync, constants } from 'node:fs';
import { resumable } from '../sys/guard/section.js';
import { fsync } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { closing } from './closing.js';
import type { Inode } from './inode.js';

const DELAY_MS = 1000;

/** A folder that is gone, or cannot be opened for reading, cannot be synced. */
export async function syncNames(folder: Inode): Promise<void> {
  const fd = await resumable(() => attempt(() => folder.source.at(folder, (ref) => ref.reopen(constants.O_RDONLY))));
  if (fd !== undefined) await closing(fd, fsync, closeSync);
}

/**
 * Folders in which livefs has replaced a file. Until one is synced, a power cut brings back the
 * old file, whole. That is allowed for a second, or until someone syncs the new one.
 */
export class FolderSyncs {
  private readonly folders = new Set<Inode>();
  /** The syncs under way, by device. */
  private readonly syncing = new Map<number, Promise<unknown>>();
  private timer?: NodeJS.Timeout;

  add(folder: Inode): void {
    this.folders.add(folder);
    this.timer ??= setTimeout(() => void this.flush().catch(() => undefined), DELAY_MS).unref();
  }

  /** With `dev`, it waits only for the folders of that filesystem, since another may hang. */
  async flush(dev?: number): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    const started = [...this.folders].map((folder) => {
      const done = (this.syncing.get(folder.dev) ?? Promise.resolve()).then(() => syncNames(folder));
      this.syncing.set(
        folder.dev,
        done.catch(() => undefined),
      );
      return [folder.dev, done] as const;
    });
    this.folders.clear();
    await Promise.all([...started, ...this.syncing].flatMap(([on, done]) => (on === (dev ?? on) ? done : [])));
  }
}
