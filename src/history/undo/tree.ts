/** The source as one caller may see it, by paths. No symlink is followed. */
import { constants } from 'node:fs';
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import type { Inode, Link } from '../../source/inode.js';
import { couldFind, couldRead, type Rights } from '../../source/permissions.js';
import type { Source } from '../../source/source.js';
import type { Stat } from '../../sys/disk.js';
import { answering } from '../../sys/guard/index.js';
import { attempt, fail } from '../../vfs/errors.js';
import { isFolder } from '../../vfs/flags.js';
import { splitPath } from '../../vfs/names.js';
import type { Caller } from '../../vfs/types.js';
import type { Version } from '../version.js';

const SLICE_MS = 2;

export const rightsOf = (version: Version): Rights => version.rights?.() ?? version.facts;

export class CallersTree {
  /** What was checked in this slice of work. In between, others may change anything. */
  private readonly folders = new Map<string, Inode | undefined>();
  private readonly listable = new Map<string, boolean>();
  private readonly reads: (rights: Rights) => boolean;
  private readonly finds: (rights: Rights, levels: number) => boolean;
  private sliceStart = 0;

  constructor(
    readonly source: Source,
    readonly caller: Caller,
  ) {
    [this.reads, this.finds] = [couldRead(caller), couldFind(caller)];
  }

  /** Await it before each step of long work. It lets other requests in, and waits for a source that hangs. */
  pause(): Promise<void> | undefined {
    if (performance.now() - this.sliceStart < SLICE_MS) return undefined;
    return yieldToLoop()
      .then(() => answering(''))
      .then(() => {
        this.folders.clear();
        this.listable.clear();
        this.sliceStart = performance.now();
      });
  }

  /** Gives undefined where it is missing, and fails with ENOTDIR where something else is in the way. */
  folder(path: string): Inode | undefined {
    if (path === '') return this.source.root;
    const known = this.folders.get(path);
    if (known) return known;
    const link = this.link(path);
    const stat = link && this.statAt(link);
    if (stat && !isFolder(stat.mode)) fail('ENOTDIR');
    const inode = link && stat && this.source.adopt(link.parent, link.name, stat);
    this.folders.set(path, inode);
    return inode;
  }

  link(path: string): Link | undefined {
    const [above, name] = splitPath(path);
    const parent = this.folder(above);
    return parent && { parent, name };
  }

  stat(path: string): Stat | undefined {
    if (path === '') return this.source.stat(this.source.root);
    const link = this.link(path);
    return link && this.statAt(link);
  }

  inode(path: string, stat: Stat): Inode {
    const { parent, name } = this.link(path) ?? fail('ENOENT');
    return this.source.adopt(parent, name, stat);
  }

  access(inode: Inode, mask: number): void {
    this.source.at(inode, (ref) => this.source.as(this.caller, () => ref.access(mask)));
  }

  couldRead(version: Version): boolean {
    // Whoever passes a file that nobody may read needs no look at its ACL.
    return this.reads({ file: { uid: -1, gid: -1, mode: 0 }, folders: [] }) || this.reads(rightsOf(version));
  }

  /** Whether the caller could come upon the name by listing `top` and the folders below it, and still can. */
  couldList(top: string, path: string, { facts }: Version): boolean {
    const levels = path === top ? 0 : path.slice(top === '' ? 0 : top.length + 1).split('/').length;
    return this.finds(facts, levels) && (levels === 0 || this.mayList(top, splitPath(path)[0]));
  }

  private mayList(top: string, path: string): boolean {
    const known = this.listable.get(path);
    if (known !== undefined) return known;
    const look = () => {
      const folder = attempt(() => this.folder(path), ['ENOTDIR']);
      if (folder) this.access(folder, constants.R_OK | constants.X_OK);
      return true;
    };
    const may = (path.length <= top.length || this.mayList(top, splitPath(path)[0])) && (attempt(look) ?? false);
    this.listable.set(path, may);
    return may;
  }

  private statAt({ parent, name }: Link): Stat | undefined {
    return this.source.lookInto(parent, this.caller, (folder) => folder.statOf(name));
  }
}
