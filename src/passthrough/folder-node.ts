import fs from 'node:fs';
import { descriptorFlags, newClaim } from '../files/admit.js';
import { Intent } from '../files/intent.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import { DELETE, EVERYTHING } from '../sharing/modes.js';
import { Claim } from '../sharing/share-table.js';
import type { Inode, Link } from '../source/inode.js';
import { statAt } from '../source/source.js';
import { isTemporaryName } from '../source/temporary-names.js';
import type { Folder, Stat } from '../sys/disk.js';
import { syncFolder, withUmask } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { attempt, codeOf, fail, Refusal } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { after, ensuring, recovering } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import {
  RENAME_EXCHANGE,
  type Attr,
  type Caller,
  type Entry,
  type Handle,
  type Later,
  type Listing,
  type NewMode,
  type Node,
  type OnDisk,
} from '../vfs/types.js';
import { freeingLater, onceEmptied, untilFreed } from './freeing.js';
import { asFound } from './open.js';
import { Renamed } from './renamed.js';
import { SourceNode, type Policies } from './source-node.js';

const { O_CREAT, O_EXCL, O_NONBLOCK } = fs.constants;

/** Names that are not in the source, and are never listed. */
export interface Overlay {
  /** At the top of the mount. These hide real files. */
  readonly top: ReadonlyMap<string, Node>;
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
    if (node) return after(node.getattr(caller), (attr) => ({ node, attr }));
    if (isTemporaryName(name)) return undefined;
    const stat = inode.source.lookInto(inode, caller, (folder) => folder.statOf(name));
    const hidden = stat && isFile(stat.mode) && this.policies.carry.hides({ parent: inode, name }, caller);
    if (hidden) return after(hidden, (is) => (is ? undefined : inode.source.entry(inode, name, stat)));
    return stat ? inode.source.entry(inode, name, stat) : this.overlay.missing(inode, name, caller);
  }

  recall(name: string, file: OnDisk): Node {
    const [{ source }, stat] = [this.inode, { ...file, nlink: 1 } as Stat];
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

  create(name: string, flags: number, { mode, umask }: NewMode, caller: Caller): Later<Handle> {
    this.checkNewName(name);
    const { source } = this.inode;
    let fd = caller.replayed ? this.madeEarlier(name, flags, caller) : undefined;
    try {
      fd ??= this.inFolder(caller, (folder) =>
        withUmask(umask, () => folder.open(name, descriptorFlags(flags) | O_CREAT | O_EXCL, mode & 0o7777)),
      );
    } catch (error) {
      const exclusive = flags & O_EXCL && !this.policies.carry.isInTheWay({ parent: this.inode, name }, caller);
      if (codeOf(error) !== 'EEXIST' || exclusive) throw error;
      // It was made since the kernel looked.
      const stat = this.inFolder(caller, (folder) => folder.statOf(name));
      const node = stat && source.entry(this.inode, name, stat).node;
      return node?.open?.(flags | O_NONBLOCK, caller) ?? fail('ESTALE');
    }
    const made = fd;
    const stat = source.disk.ref(fd).stat();
    const inode = source.adopt(this.inode, name, stat);
    return this.policies.files.using(inode, (file) => {
      const claim = newClaim(file, flags, caller);
      file.shares.tryClaim(claim);
      for (const listener of file.files.changes.listeners)
        listener.created?.(file, { parent: this.inode, name }, caller);
      return asFound(this.policies.carry, { file, flags, claim, fd: made }, stat);
    });
  }

  mknod(name: string, { mode, umask }: NewMode, rdev: number, caller: Caller): Entry {
    return this.make(name, caller, (folder) => withUmask(umask, () => folder.mknod(name, mode, rdev)));
  }

  mkdir(name: string, { mode, umask }: NewMode, caller: Caller): Entry {
    return this.make(name, caller, (folder) => withUmask(umask, () => folder.mkdir(name, mode & 0o7777)));
  }

  symlink(name: string, target: string, caller: Caller): Entry {
    return this.make(name, caller, (folder) => folder.symlink(name, target));
  }

  link(name: string, existing: Node, caller: Caller): Later<Entry> {
    if (!(existing instanceof SourceNode)) fail('EXDEV');
    const { inode } = existing;
    const link = () => {
      const [known] = inode.links;
      const entry = inode.source.at(inode, (ref) => this.make(name, caller, (folder) => ref.linkInto(folder, name)));
      // The kernel may open it by the old name without asking. The new one it will look up first.
      if (known) inode.addLink(known.parent, known.name, false);
      return entry;
    };
    return this.policies.files.using(inode, (file) => file.inTurn(link));
  }

  unlink(name: string, caller: Caller): Later<void> {
    const link = { parent: this.inode, name };
    const remove = () => this.remove('unlink', name, caller);
    return this.deleting([link], caller, ([file]) =>
      file ? file.files.changes.unlink(file, link, caller, remove) : remove(),
    );
  }

  rmdir(name: string, caller: Caller): Later<void> {
    const remove = () => this.remove('rmdir', name, caller);
    return recovering(remove, (error) => {
      const stat = codeOf(error) === 'ENOTEMPTY' ? statAt({ parent: this.inode, name }) : undefined;
      const folder = this.inode.source.table.find(stat);
      if (!folder || !this.policies.carry.vacancies.giveUpIn(folder)) throw error;
      return onceEmptied(remove);
    });
  }

  rename(name: string, to: Node, newName: string, flags: number, caller: Caller): Later<void> {
    if (!(to instanceof FolderNode)) fail('EXDEV');
    this.checkNewName(name);
    to.checkNewName(newName);
    const [{ source }, { files }] = [this.inode, this.policies];
    const [origin, target] = [
      { parent: this.inode, name },
      { parent: to.inode, name: newName },
    ];
    const inFolders = (from: Folder, into: Folder) => {
      const [moved, replaced] = [from.statOf(name), into.statOf(newName)];
      const same = moved?.ino === replaced?.ino && moved?.dev === replaced?.dev;
      const act = () =>
        freeingLater(into, newName, replaced, () => source.as(caller, () => from.rename(name, into, newName, flags)));
      if (same) return act();
      const exchange = (flags & RENAME_EXCHANGE) !== 0;
      const outcome = new Renamed(files, { origin, target, moved, replaced, exchange }, caller);
      const intent = new Intent(this.inode, outcome, undefined, moved && { link: target, ino: moved.ino });
      try {
        act();
        intent.finish();
      } finally {
        intent.end();
      }
    };
    const rename = () =>
      source.at(this.inode, (from) =>
        to === this ? inFolders(from, from) : source.at(to.inode, (into) => inFolders(from, into)),
      );
    return this.deleting([origin, target], caller, ([, file], [moved]) => {
      if (!file || !moved || moved === file.inode || flags !== 0) return rename();
      const overwrite = { file, author: caller, inPlace: false, rename: { link: target, moved, caller } };
      return files.changes.overwrite({ ...overwrite, cause: 'rename' }, rename);
    });
  }

  private inFolder<T>(caller: Caller, action: (folder: Folder) => T): T {
    return this.inode.source.inFolder(this.inode, caller, action);
  }

  /** The file that an earlier server made for this call. The open that creates a file is allowed whatever its mode. */
  private madeEarlier(name: string, flags: number, caller: Caller): number | undefined {
    const { source } = this.inode;
    const stat = attempt(() => this.inFolder(caller, (folder) => folder.statOf(name)));
    if (stat?.uid !== caller.uid || !isFile(stat.mode) || stat.size > 0 || stat.nlink !== 1) return undefined;
    return source.openAsServer(source.adopt(this.inode, name, stat), descriptorFlags(flags));
  }

  private isReserved(name: string): boolean {
    return isTemporaryName(name) || (this.inode === this.inode.source.root && this.overlay.top.has(name));
  }

  private checkNewName(name: string): void {
    if (this.isReserved(name))
      throw new Refusal('EPERM', joinPath(this.inode.path(), name), 'livefs keeps this name for itself');
  }

  private make(name: string, caller: Caller, action: (folder: Folder) => void): Entry {
    this.checkNewName(name);
    return this.inFolder(caller, (folder) => {
      action(folder);
      return this.inode.source.entry(this.inode, name, folder.statOf(name) ?? fail('ENOENT'));
    });
  }

  private remove(kind: 'unlink' | 'rmdir', name: string, caller: Caller): void {
    this.checkNewName(name);
    const { source } = this.inode;
    source.at(this.inode, (folder) => {
      const stat = folder.statOf(name);
      freeingLater(folder, name, stat, () => source.as(caller, () => folder[kind](name)));
      source.unlinked(this.inode, name, stat);
    });
  }

  /**
   * Runs `action` with delete access to the files under `links`, after their commits: a file that
   * was written, closed and then renamed must never be found under its new name with its old content.
   */
  private deleting(
    links: Link[],
    caller: Caller,
    action: (files: (LiveFile | undefined)[], inodes: (Inode | undefined)[]) => Later<void>,
  ): Later<void> {
    const [{ source }, { files }] = [this.inode, this.policies];
    const inodes = links.map(({ parent, name }) => {
      const stat = source.lookInto(parent, SERVER, (folder) => folder.statOf(name));
      return stat && (isFile(stat.mode) ? source.adopt(parent, name, stat) : source.table.find(stat));
    });
    const guard = (next: () => Later<void>, inode: Inode | undefined) => () => {
      if (!inode || !isFile(inode.mode)) return next();
      return files.using(inode, (file) => {
        const claim = new Claim(DELETE, EVERYTHING, caller);
        return after(file.shares.claim(claim, 0, caller), () =>
          ensuring(
            () => file.inTurn(next),
            () => file.shares.release(claim),
          ),
        );
      });
    };
    const run = () => {
      const live = inodes.map((inode) => inode && liveOf(inode));
      live.at(-1)?.losingName();
      return action(live, inodes);
    };
    return untilFreed([...new Set(inodes)].reduce(guard, run));
  }
}
