import type { Folder } from '../sys/disk.js';
import type { Inode } from './inode.js';

const MOST = 32;
/** Far less than the second within which changes behind the mount must show, and too short to keep a disk busy. */
const LIFETIME_MS = 10;

/** Folders that were reached a moment ago. A program that looks at one name usually goes on to its neighbours. */
export class RecentFolders {
  private readonly folders = new Map<Inode, Folder>();
  private timer?: NodeJS.Timeout;

  /** Both results are good until the next call. */
  find(inode: Inode): Folder | undefined {
    return this.folders.get(inode);
  }

  get(inode: Inode, reach: () => Folder): Folder {
    let folder = this.find(inode);
    if (folder) return folder;
    if (this.folders.size >= MOST) this.clear();
    this.folders.set(inode, (folder = reach()));
    this.timer ??= setTimeout(() => this.clear(), LIFETIME_MS).unref();
    return folder;
  }

  clear(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    for (const folder of this.folders.values()) folder.close();
    this.folders.clear();
  }
}
