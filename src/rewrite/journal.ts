/**
 * The few names that a commit puts on the disk, so that the next mount can finish or undo it.
 * Each is `.livefs-PID-RANDOM.KIND`, is hidden from the mount, and exists only during a commit.
 *
 * - `.new` is a finished stage on its way to the file's name, or a record still being written.
 * - `.dir` is a symlink to the folder that has the `.new` of the same name.
 * - `.redo` is the content of a copy-back: see redo.ts.
 *
 * `.dir` and `.redo` lie on a shelf: the top of the source or, if that refuses them, the state folder.
 */
import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import type { Inode } from '../passthrough/inode.js';
import type { Disk, Folder } from '../sys/disk.js';
import { syncFolder } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';

export type JournalKind = 'new' | 'dir' | 'redo';

const NAME = /^\.livefs-(\d+)-[0-9a-f]{16}\.(new|dir|redo)$/;
/** A swap that nobody syncs is made durable after this long. */
const SYNC_DELAY_MS = 1000;

const run = randomBytes(4).toString('hex');
let count = 0;

export function newJournalName(kind: JournalKind): string {
  return `.livefs-${process.pid}-${run}${(count++ >>> 0).toString(16).padStart(8, '0')}.${kind}`;
}

export function withKind(name: string, kind: JournalKind): string {
  return name.replace(/\w+$/, kind);
}

export function isJournalName(name: string): boolean {
  return name.startsWith('.livefs-') && NAME.test(name);
}

export function parseJournalName(name: string): { pid: number; kind: JournalKind } | undefined {
  const [, pid, kind] = NAME.exec(name) ?? [];
  return kind ? { pid: Number(pid), kind: kind as JournalKind } : undefined;
}

/** Where a user's state may be, best first. /var/tmp serves those with no home, and survives a reboot. */
function stateHomes(): string[] {
  const home = SERVER.uid === 0 ? '/var/lib' : path.join(attempt(() => os.homedir()) ?? '/nonexistent', '.local/state');
  return [path.join(home, 'livefs'), `/var/tmp/livefs-${SERVER.uid}`];
}

function isOurs(folder: string): boolean {
  const stat = attempt(() => fs.lstatSync(folder));
  return stat !== undefined && stat.isDirectory() && stat.uid === SERVER.uid && (stat.mode & 0o077) === 0;
}

export class Journal {
  /** Files whose copy-back failed half way. They stay shut until the next mount has finished it. */
  readonly damaged = new Set<Inode>();
  private readonly swapped = new Set<Inode>();
  private syncing: Promise<unknown> = Promise.resolve();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly sourcePath: string,
    private readonly disk: Disk,
  ) {}

  /** Opens each shelf in turn, and closes it when the loop moves on. */
  *shelves(create: boolean): Generator<Folder> {
    const key = createHash('sha256').update(this.sourcePath).digest('hex').slice(0, 32);
    for (const home of [undefined, ...stateHomes()]) {
      const place = home === undefined ? this.sourcePath : path.join(home, key);
      if (home !== undefined && create) attempt(() => fs.mkdirSync(place, { recursive: true, mode: 0o700 }));
      const shelf = home === undefined || isOurs(home) ? attempt(() => this.disk.top(place)) : undefined;
      if (!shelf) continue;
      try {
        yield shelf;
      } finally {
        shelf.close();
      }
    }
  }

  /** Leaves word that `folder` is about to get the name `temporary`. Gives the way to take it back. */
  announce(folder: Inode, temporary: string): () => void {
    const { source } = folder;
    if (folder === source.root) return () => undefined;
    const name = withKind(temporary, 'dir');
    const leave = (shelf: Folder) => attempt(() => (shelf.symlink(name, folder.path()), true));
    if (source.at(source.root, leave)) return () => attempt(() => source.at(source.root, (top) => top.unlink(name)));
    for (const shelf of this.shelves(true)) if (leave(shelf)) break;
    return () => {
      for (const shelf of this.shelves(false)) attempt(() => shelf.unlink(name));
    };
  }

  /**
   * Notes a swap that is not durable yet. Until it is, a power cut brings back the old file, whole;
   * that is allowed only until someone syncs the new one.
   */
  noteSwap(folder: Inode): void {
    this.swapped.add(folder);
    this.timer ??= setTimeout(() => void this.syncSwaps().catch(() => undefined), SYNC_DELAY_MS).unref();
  }

  async syncSwaps(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    const folders = [...this.swapped];
    this.swapped.clear();
    const done = this.syncing.then(async () => {
      for (const folder of folders) await this.sync(folder);
    });
    this.syncing = done.catch(() => undefined);
    await done;
  }

  /** A folder that is gone, or cannot be opened for reading, cannot be synced. */
  private async sync(folder: Inode): Promise<void> {
    await attempt(() => folder.source.at(folder, (ref) => (ref.access(fs.constants.R_OK), syncFolder(ref))));
  }
}
