import fs from 'node:fs';
import type { Change, CreateChange, Creation, Made } from '../change/change.js';
import { untilFreed } from '../change/freeing.js';
import { descriptorFlags, newClaim } from '../files/admit.js';
import { asFound, type Policies } from '../rewrite/open.js';
import type { Inode, Link } from '../source/inode.js';
import { isTemporaryName } from '../source/temporary-names.js';
import { lacksName } from '../source/watching.js';
import type { Folder, Stat } from '../sys/disk.js';
import { syncFolder } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { attempt, codeOf, fail, Refusal } from '../vfs/errors.js';
import { isFile, isSymlink } from '../vfs/flags.js';
import { after, recovering } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import type { Attr, Caller, Entry, Handle, Later, Listing, NewMode, Node, OnDisk } from '../vfs/types.js';
import { SourceNode } from './source-node.js';

const { O_EXCL, O_NONBLOCK } = fs.constants;

/** Names that are not in the source, and are never listed. */
export interface Overlay {
  /** At the top of the mount. These hide real files. */
  readonly top: ReadonlyMap<string, Node>;
  /** Whether this caller finds a name of `top`. If not, nothing has that name. */
  shows(name: string, caller: Caller): Later<boolean>;
  /** Whether `missing` could ever give anything for a name. */
  mayHave(name: string): boolean;
  /** Asked when a folder has no such name. */
  missing(folder: Inode, name: string, caller: Caller): Later<Entry | undefined>;
}

export class FolderNode extends SourceNode {
  constructor(
    policies: Policies,
    inode: Inode,
    private readonly overlay: Overlay,
  ) {
    super(policies, inode);
  }

  override getattr(caller: Caller): Later<Attr> {
    const { source } = this.inode;
    const stat = source.statOfRecent(this.inode);
    return stat ? source.attrOf(stat) : super.getattr(caller);
  }

  lookup(name: string, caller: Caller): Later<Entry | undefined> {
    const { inode } = this;
    const node = inode === inode.source.root ? this.overlay.top.get(name) : undefined;
    if (node)
      return after(this.overlay.shows(name, caller), (shown) =>
        shown ? after(node.getattr(caller), (attr) => ({ node, attr })) : undefined,
      );
    if (isTemporaryName(name)) return undefined;
    const stat = inode.source.lookInto(inode, caller, (folder) => folder.statOf(name));
    const hidden = stat && isFile(stat.mode) && this.hides(name, caller, false);
    if (hidden) return after(hidden, (is) => (is ? undefined : inode.source.entry(inode, name, stat)));
    return stat ? inode.source.entry(inode, name, stat) : this.overlay.missing(inode, name, caller);
  }

  lacks(name: string): boolean {
    return !this.isReserved(name) && !this.overlay.mayHave(name) && lacksName(this.inode, name);
  }

  recall(name: string, { dev, ino, birth, mode }: OnDisk): Node {
    const [{ source }, stat] = [this.inode, { dev, ino, birth, mode, nlink: 1 } as Stat];
    return (source.table.find(stat) ?? source.adopt(this.inode, name, stat)).node;
  }

  opendir(caller: Caller): Listing {
    const { source } = this.inode;
    const reader = this.inFolder(caller, (folder) => folder.read());
    return {
      rewind: () => reader.rewind(),
      seek: reader.seek?.bind(reader),
      close: () => reader.close(),
      next: () => {
        for (;;) {
          const batch = reader.next();
          const shown = batch.filter(({ name }) => !this.isReserved(name));
          if (shown.length > 0 || batch.length === 0) return shown;
        }
      },
      entries: (names, asking) =>
        source.as(asking, () =>
          names.map((name) =>
            attempt(() => {
              const stat = reader.folder.statOf(name);
              return stat && source.entry(this.inode, name, stat);
            }),
          ),
        ),
      sync: async () => {
        await syncFolder(reader.folder);
        await source.syncs.flush(this.inode.dev);
      },
    };
  }

  create(name: string, flags: number, mode: NewMode, caller: Caller): Later<Handle> {
    const { files, opens } = this.policies;
    const opened = ({ inode, stat, fd = fail('EBADF') }: Made) =>
      files.using(inode, (file) => {
        const claim = newClaim(file, flags, caller);
        file.shares.tryClaim(claim);
        return asFound(opens, { file, flags, claim, fd }, stat);
      });
    const openExisting = (error: unknown) => {
      if (codeOf(error) !== 'EEXIST' || (flags & O_EXCL && !this.hides(name, caller, true))) throw error;
      // It was made since the kernel looked.
      const stat = this.inFolder(caller, (folder) => folder.statOf(name));
      const node = stat && this.inode.source.entry(this.inode, name, stat).node;
      return node?.open?.(flags | O_NONBLOCK, caller) ?? fail('ESTALE');
    };
    const what = { type: 'file', mode, flags: descriptorFlags(flags) } as const;
    return recovering<Handle>(() => after(this.make(name, what, caller), opened), openExisting);
  }

  mknod(name: string, mode: NewMode, rdev: number, caller: Caller): Later<Entry> {
    return this.entry(name, { type: 'special', mode, rdev }, caller);
  }

  mkdir(name: string, mode: NewMode, caller: Caller): Later<Entry> {
    return this.entry(name, { type: 'folder', mode }, caller);
  }

  symlink(name: string, target: string, caller: Caller): Later<Entry> {
    return this.entry(name, { type: 'symlink', target }, caller);
  }

  link(name: string, existing: Node, caller: Caller): Later<Entry> {
    if (!(existing instanceof SourceNode)) fail('EXDEV');
    return this.entry(name, { type: 'link', existing: existing.inode }, caller);
  }

  unlink(name: string, author: Caller): Later<void> {
    const link = this.linkOf(name);
    return this.apply({ kind: 'remove', author, link, isFolder: false, file: fileAt(link) });
  }

  rmdir(name: string, author: Caller): Later<void> {
    return this.apply({ kind: 'remove', author, link: this.linkOf(name), isFolder: true });
  }

  rename(name: string, folder: Node, newName: string, flags: number, author: Caller): Later<void> {
    if (!(folder instanceof FolderNode)) fail('EXDEV');
    const [from, to] = [this.linkOf(name), folder.linkOf(newName)];
    const [moved, present] = [fileAt(from), lookAt(to)];
    const [replaced, ontoSymlink] = [present && fileAt(to, present), isSymlink(present?.mode ?? 0)];
    return this.apply({ kind: 'rename', author, from, to, flags, moved, replaced, ontoSymlink });
  }

  private apply(change: Change): Later<void> {
    return untilFreed(() => this.policies.files.changes.apply(change));
  }

  private make(name: string, what: Creation, author: Caller): Later<Made> {
    const change: CreateChange = { kind: 'create', author, link: this.linkOf(name), what };
    return after(this.policies.files.changes.apply(change), () => change.made ?? fail('EIO'));
  }

  private entry(name: string, what: Creation, caller: Caller): Later<Entry> {
    return after(this.make(name, what, caller), ({ inode, stat }) => inode.source.entryOf(inode, stat));
  }

  private hides(name: string, caller: Caller, creating: boolean): Later<boolean> | undefined {
    return this.policies.files.ask((policy) => policy.hides?.({ parent: this.inode, name }, caller, creating));
  }

  private inFolder<T>(caller: Caller, action: (folder: Folder) => T): T {
    return this.inode.source.inFolder(this.inode, caller, action);
  }

  private isReserved(name: string): boolean {
    return isTemporaryName(name) || (this.inode === this.inode.source.root && this.overlay.top.has(name));
  }

  private linkOf(name: string): Link {
    if (this.isReserved(name))
      throw new Refusal('EPERM', joinPath(this.inode.path(), name), 'livefs keeps this name for itself');
    return { parent: this.inode, name };
  }
}

const lookAt = ({ parent, name }: Link) => parent.source.lookInto(parent, SERVER, (folder) => folder.statOf(name));

/** The regular file that has a name. */
function fileAt({ parent, name }: Link, stat = lookAt({ parent, name })): Inode | undefined {
  return stat && isFile(stat.mode) ? parent.source.adopt(parent, name, stat) : undefined;
}
