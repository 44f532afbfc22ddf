/**
 * The versions on the disk: a tree of the source's own shape, with a folder in place of each file.
 *
 * There is no index. Every step is one system call on a name that only one writer makes, so a kill at any step, or a
 * second mount, leaves at worst a version that is incomplete, and that is never shown.
 */
import fs from 'node:fs';
import { closing } from '../source/closing.js';
import { openPrivateFolder } from '../source/private-folder.js';
import { reopenAsOwner, type Source } from '../source/source.js';
import { namesIn, using, type Folder, type Stat } from '../sys/disk.js';
import { LARGE_FILE, writeAllSync } from '../sys/io.js';
import { attempt, codeOf, fail } from '../vfs/errors.js';
import { joinPath, splitPath } from '../vfs/names.js';
import { O_NOATIME } from './content.js';
import { FORMAT, nameOf, nextTime, parseName, type Entry } from './version.js';

const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL, O_APPEND } = fs.constants;
const FILES = `${FORMAT}/files`;
export const COPIES = `${FORMAT}/copies`;

const folderOf = (path: string) => (path === '' ? FILES : `${FILES}/${path}`);
export const placeOf = (entry: Entry, kind: 'version' | 'content'): string =>
  `${folderOf(entry.path)}/${nameOf(entry, kind)}`;

export interface Listed {
  /** The oldest comes first. */
  readonly entries: Entry[];
  readonly folders: string[];
}

export class Store {
  private opened?: Folder;

  constructor(
    readonly source: Source,
    private readonly writable: boolean,
  ) {}

  /** Nobody else can write below it, so paths from here need no guard against symlinks. */
  get top(): Folder {
    const { source } = this;
    return (this.opened ??= source.at(source.root, (top) =>
      openPrivateFolder(source.disk, top, 'history', this.writable),
    ));
  }

  /** Whether the file, or anything in the folder, may have versions. */
  has(path: string): boolean {
    return this.statOf(folderOf(path)) !== undefined;
  }

  statOf(place: string): Stat | undefined {
    return attempt(() => this.top.statOf(place));
  }

  namesIn(place: string): string[] {
    const folder = this.statOf(place) && attempt(() => this.source.disk.reach(this.top, place));
    return (folder && attempt(() => using(folder, namesIn))) ?? [];
  }

  list(path: string): Listed {
    const [entries, folders] = [new Map<number, Entry>(), [] as string[]];
    for (const name of this.namesIn(folderOf(path))) {
      const entry = parseName(path, name);
      if (!entry) folders.push(joinPath(path, name));
      else if (!entries.get(entry.time)?.separate) entries.set(entry.time, entry);
    }
    return { entries: [...entries.values()].sort((a, b) => a.time - b.time), folders };
  }

  create(place: string, flags: number = O_EXCL): number {
    return this.making(place, () => this.top.open(place, O_WRONLY | O_CREAT | flags, 0o600));
  }

  /** For a deleted file, which keeps its mode and its atime. */
  openQuietly(place: string): number {
    const anyway = () =>
      using(this.source.disk.reach(this.top, place), (ref) => reopenAsOwner(ref, ref.stat(), O_RDONLY));
    return attempt(() => this.top.open(place, O_RDONLY | O_NOATIME), ['EPERM', 'EACCES']) ?? anyway();
  }

  /** Separate content has its checksum on a line after the header. */
  addChecksum(entry: Entry, crc32: number): void {
    closing(this.top.open(placeOf(entry, 'version'), O_WRONLY | O_APPEND), (fd) => fs.writeSync(fd, `${crc32}\n`));
  }

  /** `attach` gives the content its name, if that is separate. It comes last, and so completes the version. */
  add(entry: Entry, bytes: Buffer, attach?: (top: Folder, place: string) => void): void {
    const fd = this.create(placeOf(entry, 'version'));
    try {
      writeAllSync(fd, bytes, 0);
      attach?.(this.top, placeOf(entry, 'content'));
    } catch (error) {
      this.remove(entry);
      this.prune(entry.path);
      throw error;
    } finally {
      fs.closeSync(fd);
    }
  }

  /** With `atOnce`, its space is free when this returns. */
  remove(entry: Entry, atOnce = false): void {
    if (entry.separate) this.unlink(placeOf(entry, 'content'), entry.cost > LARGE_FILE && !atOnce);
    this.unlink(placeOf(entry, 'version'));
  }

  /** A large file's blocks are freed off this thread. */
  unlink(place: string, large = false): void {
    const fd = large ? attempt(() => this.top.open(place, O_RDONLY)) : undefined;
    const unlink = () => attempt(() => this.top.unlink(place));
    if (fd === undefined) unlink();
    else closing(fd, unlink);
  }

  /** Removes the file's folder, and those above it, as far as they are empty. */
  prune(path: string): void {
    for (let at = path; at !== '' && attempt(() => (this.top.rmdir(folderOf(at)), true));) [at] = splitPath(at);
  }

  /** Versions that are at `to` already stay, among those that come. */
  move(from: string, to: string): void {
    if (!this.has(from)) return;
    this.merge(folderOf(from), folderOf(to));
    this.prune(splitPath(from)[0]);
  }

  exchange(one: string, other: string): void {
    const aside = `${one.slice(0, one.lastIndexOf('/') + 1)}.livefs-${nextTime()}`;
    this.move(one, aside);
    this.move(other, one);
    this.move(aside, other);
  }

  private merge(from: string, to: string): void {
    try {
      return this.making(to, () => this.top.rename(from, this.top, to));
    } catch (error) {
      if (codeOf(error) !== 'ENOTEMPTY' && codeOf(error) !== 'EEXIST') throw error;
    }
    for (const name of this.namesIn(from)) this.merge(`${from}/${name}`, `${to}/${name}`);
    attempt(() => this.top.rmdir(from));
  }

  /** Runs `make`, with the folders that `place` needs. Another mount may prune them in between. */
  private making<T>(place: string, make: () => T): T {
    for (let tries = 0; tries < 4; tries++) {
      try {
        if (tries > 0) this.makeFolder(splitPath(place)[0]);
        return make();
      } catch (error) {
        if (codeOf(error) !== 'ENOENT') throw error;
      }
      // Someone may have removed the whole store.
      if (tries > 0) this.close();
    }
    return fail('ENOENT');
  }

  private makeFolder(place: string): void {
    if (place === '' || this.top.statOf(place)) return;
    this.makeFolder(splitPath(place)[0]);
    try {
      this.top.mkdir(place, 0o700);
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
  }

  close(): void {
    this.opened?.close();
    this.opened = undefined;
  }
}
