/** What a mount does first: finish the copy-backs that were cut short, and clear what swaps left. */
import fs from 'node:fs';
import os from 'node:os';
import type { Logger } from 'pino';
import { closing } from '../source/closing.js';
import { reopenAsOwner } from '../source/source.js';
import { parseTemporaryName, withKind } from '../source/temporary-names.js';
import { namesIn, using, type Disk, type Folder, type Stat } from '../sys/disk.js';
import { fsync, sizeOf, tryFlock } from '../sys/io.js';
import { isRunning } from '../sys/process.js';
import { SERVER } from '../vfs/attr.js';
import { attempt, messageOf } from '../vfs/errors.js';
import { isFile, isFolder } from '../vfs/flags.js';
import { joinPath, spell } from '../vfs/names.js';
import type { Journal } from './journal.js';
import { applyRedo, areAlike, readRedo, removeRedo, type Redo, type RedoHeader } from './redo.js';

const { O_RDONLY, O_RDWR, O_NONBLOCK } = fs.constants;

/** Whether the livefs that made a name is still at work, on another mount of this source. */
function isInUse(pid: number, stat: Stat): boolean {
  const sinceBoot = Number(stat.ctime / 1_000_000n) > Date.now() - os.uptime() * 1000;
  return sinceBoot && pid !== process.pid && isRunning(pid);
}

export class Recovery {
  constructor(
    private readonly disk: Disk,
    private readonly top: Folder,
    private readonly log: Logger,
    /** True where the server that this one follows had yet to decide on a record, and its change will be made again. */
    private readonly isUntouched?: (ino: string) => boolean,
  ) {}

  async run(journal: Journal): Promise<void> {
    for (const place of journal.folders(false)) {
      for (const name of attempt(() => namesIn(place)) ?? []) {
        const { pid, kind } = parseTemporaryName(name) ?? {};
        const stat = pid === undefined ? undefined : place.statOf(name);
        if (pid === undefined || !stat) continue;
        if (kind === 'redo') await this.finish(place, name, stat);
        else if (!isInUse(pid, stat)) await this.clear(place, name, kind === 'dir');
      }
    }
  }

  private async clear(place: Folder, name: string, pointsToFolder: boolean): Promise<void> {
    const target = pointsToFolder ? attempt(() => this.within(place, name, (link) => link.readlink())) : undefined;
    const remove = (folder: Folder) => (folder.unlink(withKind(name, 'new')), folder.reopen(O_RDONLY));
    const changed = target === undefined ? undefined : attempt(() => this.within(this.top, target, remove));
    // Else a power cut could bring the name back without the symlink that leads to it.
    if (changed !== undefined) await closing(changed, (fd) => fsync(fd).catch(() => undefined));
    attempt(() => place.unlink(name));
  }

  private within<T>(top: Folder, path: string, action: (ref: Folder) => T): T | undefined {
    if (path.split('/').some((name) => name === '..') || path.startsWith('/')) return undefined;
    return using(this.disk.reach(top, path), action);
  }

  private async finish(place: Folder, name: string, stat: Stat): Promise<void> {
    const fds: number[] = [];
    const keep = (fd: number) => (fds.push(fd), fd);
    try {
      if (!isFile(stat.mode) || stat.nlink !== 1 || stat.mode & 0o077) throw new Error('livefs did not write it');
      const fd = keep(place.open(name, O_RDWR | O_NONBLOCK));
      if (attempt(() => tryFlock(fd, 'write')) === false) return;
      const redo = readRedo(fd);
      if (this.isUntouched?.(redo.header.ino)) return await removeRedo(place, name);
      const path = this.find(redo.header);
      // A record has the rights of whoever wrote it, and no more.
      const open = (ref: Folder) =>
        stat.uid === SERVER.uid ? reopenAsOwner(ref, ref.stat(), O_RDWR) : this.openFor(stat.uid, ref);
      const target = path === undefined ? undefined : this.within(this.top, path, open);
      if (target === undefined) throw new Error(`its file, ${spell(redo.header.path)}, is gone`);
      keep(target);
      if (await wasFinished(redo, target)) await fsync(target);
      else await applyRedo(this.disk, redo, target);
      await removeRedo(place, name);
      this.log.warn({ path: spell(path ?? '') }, 'finished a rewrite that was cut short');
    } catch (error) {
      this.log.error({ record: name }, `left the record of an unfinished rewrite where it is: ${messageOf(error)}`);
    } finally {
      for (const fd of fds) fs.closeSync(fd);
    }
  }

  private openFor(author: number, ref: Folder): number {
    if (ref.stat().uid !== author) throw new Error(`user ${author} wrote it, and must mount this source to finish it`);
    return ref.reopen(O_RDWR);
  }

  /** The file's path now: it, or a folder above it, may have been renamed since. */
  private find(header: RedoHeader): string | undefined {
    const isIt = (stat: Stat | undefined) =>
      stat !== undefined &&
      isFile(stat.mode) &&
      String(stat.ino) === header.ino &&
      (header.birth === '0' || stat.birth === 0n || String(stat.birth) === header.birth);
    if (isIt(attempt(() => this.within(this.top, header.path, (ref) => ref.stat())))) return header.path;
    const { dev } = this.top.stat();
    for (const folders = ['']; folders.length > 0;) {
      const path = folders.pop() ?? '';
      const children = attempt(() =>
        this.within(this.top, path, (folder) => namesIn(folder).map((name) => [name, folder.statOf(name)] as const)),
      );
      for (const [name, stat] of children ?? []) {
        if (stat?.dev !== dev) continue;
        if (isIt(stat)) return joinPath(path, name);
        if (isFolder(stat.mode)) folders.push(joinPath(path, name));
      }
    }
    return undefined;
  }
}

/** A file that has its new content and was cut to size is left alone, with whatever was appended since. */
async function wasFinished({ header, fd, offset }: Redo, target: number): Promise<boolean> {
  const [size, { start = 0 }] = [sizeOf(target), header];
  if (size < header.size || (header.oldSize > header.size && size >= header.oldSize)) return false;
  return areAlike(fd, offset + start, target, start, header.size - start);
}
