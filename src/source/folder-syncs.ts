import { constants } from 'node:fs';
import { syncFolder } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import type { Inode } from './inode.js';

const DELAY_MS = 1000;

/**
 * Folders in which livefs has replaced a file. Until one is synced, a power cut brings back the
 * old file, whole. That is allowed for a second, or until someone syncs the new one.
 */
export class FolderSyncs {
  private readonly folders = new Set<Inode>();
  private syncing: Promise<unknown> = Promise.resolve();
  private timer?: NodeJS.Timeout;

  add(folder: Inode): void {
    this.folders.add(folder);
    this.timer ??= setTimeout(() => void this.flush().catch(() => undefined), DELAY_MS).unref();
  }

  async flush(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    const folders = [...this.folders];
    this.folders.clear();
    const done = this.syncing.then(async () => {
      // A folder that is gone, or cannot be opened for reading, cannot be synced.
      for (const folder of folders)
        await attempt(() => folder.source.at(folder, (ref) => (ref.access(constants.R_OK), syncFolder(ref))));
    });
    this.syncing = done.catch(() => undefined);
    await done;
  }
}
