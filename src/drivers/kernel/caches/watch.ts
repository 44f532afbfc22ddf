/** A watch on a file of the source, and what the kernel may keep for long on the strength of it. */
import type { CachedName } from './invalidations.js';

export class Watch {
  /** Where the kernel has its name from, if it has that for long. */
  folder?: FolderWatch;
  name = '';
  /** Whether all that the kernel has of its content was read under this watch. */
  hasPages = false;

  constructor(
    /** The kernel's inode. */
    readonly id: number,
    /** inotify's. */
    readonly number: number,
  ) {}
}

export class FolderWatch extends Watch {
  /** A name with no watch is one that the kernel was told is missing. */
  readonly names = new Map<string, Watch | CachedName>();
  /** Whether the listing in the kernel's cache, if it has one, is good. */
  isListed = false;
}
