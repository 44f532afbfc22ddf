/** Keeping what is deleted. To programs it is gone, as from a plain folder. */
import fs from 'node:fs';
import type { Next } from '../change/apply.js';
import type { Author, Change, RemoveChange } from '../change/change.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { copyMetadata } from '../rewrite/metadata.js';
import { closing } from '../source/closing.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { permissionsOf } from '../source/permissions.js';
import { using, type FileRef, type Folder, type Stat } from '../sys/disk.js';
import { pinSection, resumable, sameInEachRun, Stall } from '../sys/guard/section.js';
import { closeNow, closeSoon, LARGE_FILE, readSmall, writeAllSync } from '../sys/io.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { identify } from '../sys/process.js';
import { attempt, codeOf } from '../vfs/errors.js';
import { isFile, isFolder, isSymlink } from '../vfs/flags.js';
import { after, ensuring, recovering, undoing } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { SMALL, type Archive } from './archive.js';
import { factsOf, NoRoom, openQuietly } from './content.js';
import { ageOf, BLOCK, nextTime, type Entry, type Event, type Facts } from './version.js';
import type { Versions } from './versions.js';

const { O_WRONLY, O_CREAT, O_EXCL } = fs.constants;
/** A file is scratch if it lived for less than this, or for less than `OWN_MS` and its maker deleted it. */
const MOMENT_MS = 2000;
const OWN_MS = 60_000;
const MADE_AGAIN = /(^|\/)(node_modules|__pycache__)\//;
/** For so long a thread is taken to run the same command. */
const SAME_COMMAND_MS = 50;
/** A folder that is removed within this time of its last file is restored with the times from before the first. */
const EMPTYING_MS = 10_000;

type Removal = Pick<RemoveChange, 'link' | 'file'> & { readonly author: Author };

/** What a copy cannot be given, such as another user's name, is still in its record. */
export function copyAttributes(from: FileRef, to: FileRef, { atime, mtime }: Stat): void {
  attempt(() => copyMetadata(from, to, 0));
  to.utimes(atime, mtime);
}

function xattrsOf(ref: FileRef): Record<string, string> | undefined {
  const names = attempt(() => ref.listxattr()) ?? [];
  const pairs = names.map((name) => [name, attempt(() => ref.getxattr(name))?.toString('base64') ?? ''] as const);
  return names.length > 0 ? Object.fromEntries(pairs) : undefined;
}

export class Deletions {
  private readonly makers = new WeakMap<Inode, number>();
  /** By folder: how it was before a thread began to delete in it. */
  private readonly emptying = new WeakMap<Inode, { readonly pid: number; readonly stat: Stat; at: number }>();
  private last = { thread: -1, until: 0, pid: 0, command: '' };
  private storeDevice?: number;

  constructor(
    private readonly versions: Versions,
    private readonly archive: Archive,
  ) {}

  tell(change: Change): void {
    if (change.kind === 'metadata') this.emptying.delete(change.inode);
    if (change.kind === 'rename') for (const { parent } of [change.from, change.to]) this.emptying.delete(parent);
    if (change.kind !== 'create') return;
    this.emptying.delete(change.link.parent);
    if (change.what.type === 'file' && change.made) this.makers.set(change.made.inode, change.author.pid);
  }

  removing(change: RemoveChange, next: Next): Later<void> {
    // Named one by one, since a spread of a change takes as long as a system call.
    const { kind, author, link, isFolder, file: inode } = change;
    const file = inode && liveOf(inode);
    let kept: Entry | undefined;
    const remove = (keep: (folder: Folder, stat: Stat) => boolean) =>
      this.settling(
        () => kept,
        () =>
          next({
            kind,
            author,
            link,
            isFolder,
            file: inode,
            keep: (folder, stat, own) => (this.noteEmptying(change, own), keep(folder, stat)),
          }),
      );
    if (file && !this.mayMove(file))
      return after(this.tryCopy(file, change), (entry) => ((kept = entry), remove(() => false)));
    return remove((folder, stat) => {
      const describe = () => this.describe(folder, link, stat, author, 'delete');
      try {
        if (!isFile(stat.mode)) kept = sameInEachRun('record', describe);
        else if (stat.nlink === 1) kept = this.move(folder, change, stat);
      } catch (error) {
        kept = this.failed(change, error);
      }
      return kept?.kind === 'file';
    });
  }

  /** For a rename over a file that is to count as deleted. */
  replacingFile(file: LiveFile, link: Link, author: Author, next: Next): Later<void> {
    return after(this.tryCopy(file, { link, author, file: file.inode }), (entry) => this.settling(() => entry, next));
  }

  /** For a rename over a symlink, as by `ln -sf`. */
  replacingSymlink(link: Link, author: Author, next: Next): Later<void> {
    const look = (folder: Folder) => {
      const stat = folder.statOf(link.name);
      return stat && isSymlink(stat.mode) ? this.describe(folder, link, stat, author, 'rename') : undefined;
    };
    pinSection();
    const added = resumable(() => this.versions.guard(() => link.parent.source.at(link.parent, look)));
    return after(added, (entry) => this.settling(() => entry, next));
  }

  private settling(kept: () => Entry | undefined, destroy: () => Later<void>): Later<void> {
    const { versions } = this;
    const retract = (error: unknown) => void (error instanceof Stall || versions.retract(kept()));
    return after(undoing(destroy, retract), () => versions.confirm(kept(), 'deleted'));
  }

  /** A file that is open or has other names must really lose this one, or its count of links would be wrong. */
  private mayMove(file: LiveFile): boolean {
    const { inode } = file;
    this.storeDevice ??= this.versions.guard(() => this.archive.store.top.stat().dev);
    const isOpen = file.handles.size > 0 || file.unsettled || file.descriptor() !== undefined;
    return !isOpen && inode.nlink === 1 && inode.dev === this.storeDevice;
  }

  private move(folder: Folder, change: RemoveChange, stat: Stat): Entry {
    const { link, author } = change;
    const { source } = link.parent;
    // A writer behind the mount would go on filling the store.
    if (stat.size > LARGE_FILE && closing(folder.open(link.name, fs.constants.O_RDONLY), isOpenForWriting, closeNow))
      throw new NoRoom('failed', 'a program is writing to it behind the mount');
    const put = (into: Folder, name: string) => source.as(author, () => folder.rename(link.name, into, name));
    const cost = Math.max(stat.blocks * 512, BLOCK);
    return this.archive.addToTrash(pathOf(link), this.now(), 'file', this.factsOf(change, stat), cost, put);
  }

  private tryCopy(file: LiveFile, change: Removal): Later<Entry | undefined> {
    pinSection();
    return recovering<Entry | undefined>(
      () => resumable(() => this.copy(file, change)),
      (error) => this.failed(change, error),
    );
  }

  private copy(file: LiveFile, change: Removal): Later<Entry | undefined> {
    const { archive } = this;
    const { disk } = file.source;
    const fd = openQuietly(file);
    const keep = (): Later<Entry | undefined> => {
      const ref = disk.ref(fd);
      const stat = ref.stat();
      const facts = this.factsOf(change, stat, ref);
      const [path, time] = [() => pathOf(change.link), this.now()];
      // A link and an unlink stand for a rename, and a temporary file is unlinked while it is in use.
      if (facts.own && (stat.nlink > 1 || stat.size > SMALL)) return undefined;
      if (stat.nlink > 1 && stat.size > LARGE_FILE) return archive.addToTrash(path(), time, 'missed', facts);
      const cost = Math.max(archive.costOfCopy(fd, stat.size, stat), BLOCK);
      const add = (fill: (into: Folder, name: string) => void) =>
        archive.addToTrash(path(), time, 'file', facts, cost, fill);
      if (stat.size > SMALL)
        return archive.copy({ path, time, facts, bytes: fd }, cost, (place, copy) => {
          copyAttributes(ref, disk.ref(copy), stat);
          return add((into, name) => archive.store.top.rename(place, into, name));
        });
      return add((into, name) =>
        closing(into.open(name, O_WRONLY | O_CREAT | O_EXCL, 0o600), (copy) => {
          writeAllSync(copy, readSmall(fd, stat.size, 0), 0);
          copyAttributes(ref, disk.ref(copy), stat);
        }),
      );
    };
    return ensuring(keep, () => closeSoon(fd));
  }

  /** A symlink or a folder fits in its record. Pipes, sockets and devices have no content, and are not kept. */
  private describe(folder: Folder, link: Link, stat: Stat, author: Author, event: Event): Entry | undefined {
    if (!isFolder(stat.mode) && !isSymlink(stat.mode)) return undefined;
    const { source } = link.parent;
    const inode = source.table.find(stat);
    const emptied = inode && this.emptying.get(inode);
    const { atime, mtime } = emptied && performance.now() - emptied.at < EMPTYING_MS ? emptied.stat : stat;
    const [xattrs, target] = using(
      source.disk.reach(folder, link.name),
      (ref) => [xattrsOf(ref), isSymlink(stat.mode) ? ref.readlink() : undefined] as const,
    );
    const more = { event, mtime: String(mtime), atime: String(atime), xattrs, target, size: target?.length ?? 0 };
    const facts = { ...this.factsOf({ link, author }, stat), ...more, links: undefined };
    const [kind, cost] = target === undefined ? (['folder', 0] as const) : (['symlink', BLOCK] as const);
    return this.archive.addToTrash(pathOf(link), this.now(), kind, facts, cost);
  }

  /** The removal goes on. If it is allowed, a mark says that the file was not kept. */
  private failed(change: Removal, error: unknown): Entry | undefined {
    const { link, author, file } = change;
    if (error instanceof Stall) throw error;
    const path = pathOf(link);
    // The removal itself is about to be refused in the same way.
    if (!['EACCES', 'EPERM', 'ENOENT'].includes(codeOf(error) ?? '')) this.versions.miss(path, author, error);
    const mark = (ref: FileRef, stat: Stat) =>
      this.archive.addToTrash(path, this.now(), 'missed', this.factsOf(change, stat, ref));
    return file && this.versions.quietly(() => file.source.at(file, mark));
  }

  private factsOf({ link, author, file }: Removal, stat: Stat, ref?: FileRef): Facts {
    const { uid, gid, mode } = stat;
    const permissions = { uid, gid, mode: mode & 0o7777, acl: ref && permissionsOf(ref, stat).acl };
    const facts = factsOf({ event: 'delete', author: this.identified(author), links: [link] }, stat, permissions);
    const lived = ageOf({ time: facts.born ?? 0 });
    const own = file !== undefined && author.pid !== 0 && this.makers.get(file) === author.pid && lived < OWN_MS;
    const scratch = own || lived < MOMENT_MS || MADE_AGAIN.test(facts.was ?? '');
    return scratch ? Object.assign(facts, { scratch, own: own || undefined }) : facts;
  }

  private identified({ uid, pid: thread }: Author): Author {
    if (thread !== this.last.thread || performance.now() > this.last.until)
      this.last = { thread, until: performance.now() + SAME_COMMAND_MS, ...identify(thread) };
    return { uid, pid: this.last.pid, command: this.last.command };
  }

  private now(): number {
    return sameInEachRun('deletion', nextTime);
  }

  private noteEmptying({ link: { parent }, author: { pid } }: RemoveChange, stat: Stat): void {
    const known = this.emptying.get(parent);
    if (known?.pid === pid) known.at = performance.now();
    else this.emptying.set(parent, { pid, stat, at: performance.now() });
  }
}
