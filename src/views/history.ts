/** `f@history/`: a file's earlier versions. `1` is the newest, and each also has an id that does not change. */
import { constants } from 'node:fs';
import { liveOf } from '../files/live-file.js';
import { REQUESTS } from '../history/undo/protocol.js';
import { rightsOf } from '../history/undo/tree.js';
import { hasContent, type Version } from '../history/version.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { couldRead } from '../source/permissions.js';
import { listingOf } from '../stats/folder.js';
import { using, type Folder, type Stat } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { fail, Refusal } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { after, interruptible, resuming } from '../vfs/later.js';
import type { Caller, DirEntry, Entry, Later, Listing } from '../vfs/types.js';
import { RequestFolder } from './history-requests.js';
import { INDEX, indexOf, VersionFile, WholeFile } from './history-version.js';
import { lookUpReadingView } from './read/reading-view.js';
import { ViewNode, type ViewContext, type ViewKind } from './view-node.js';
import type { Viewable } from './viewable.js';

const REMEMBERED = 100;

type Present = Pick<Viewable, 'attr' | 'getxattr'>;

/** Stands for a file that is gone, with the owner and permissions that it had. */
function deletedFile({ attr }: Entry, version: Version): Present {
  const { uid, gid, mode, acl } = rightsOf(version).file;
  return {
    attr: () => ({ ...attr, uid, gid, mode }),
    getxattr: () => (acl === undefined ? undefined : Buffer.from(acl, 'base64')),
  };
}

/** Anyone may pass through: what the file allows now, and allowed then, decides. */
class HistoryFolder extends ViewNode {
  /** By name. The same version stays the same object, so that the kernel keeps the folders of its views. */
  private readonly files = new Map<string, VersionFile>();

  constructor(
    context: ViewContext,
    /** The file, or the folder that it was deleted from. */
    inode: Inode,
    readonly link: Link,
    private readonly deleted?: Version,
  ) {
    super(context, inode, deleted ? `/${link.name}@history` : '@history', () => constants.S_IFDIR | 0o555);
  }

  override path(): string {
    return `${pathOf(this.link)}@history`;
  }

  opendir(caller: Caller): Later<Listing> {
    const listed = (file: VersionFile): DirEntry => ({
      name: file.label,
      ino: new WholeFile(file).entry().attr.ino,
      type: constants.S_IFREG,
    });
    return listingOf(this.base, () =>
      this.withVersions(caller, (versions) =>
        this.readable(versions, caller).map(([number, version]) => listed(this.fileOf(String(number), version))),
      ),
    );
  }

  lookup(name: string, caller: Caller): Later<Entry | undefined> {
    return this.withVersions(caller, (versions) => {
      const index = name === INDEX && indexOf(this.readable(versions, caller), caller);
      if (index) return new WholeFile(this.fileOf(name, index)).entry();
      const find = (label: string) => {
        const number = /^[1-9]\d*$/.test(label) ? Number(label) : 0;
        const version = versions[number - 1] ?? versions.find(({ time }) => time === number);
        if (version) this.checkThen(version, caller);
        return version && this.fileOf(label, version);
      };
      const file = find(name);
      return file ? new WholeFile(file).entry() : lookUpReadingView(this.context.indexes, name, find);
    });
  }

  /** The whole way to the file is taken again: a caller may have stayed in here while it was moved out of reach. */
  private checkNow(caller: Caller): Stat | undefined {
    const [{ source }, { deleted, link }] = [this.inode, this];
    const check = (ref: Folder) => {
      if (deleted) return ref.statOf(link.name) ? fail('ESTALE') : void this.checkThen(deleted, caller);
      const stat = ref.stat();
      if (!isFile(stat.mode)) fail('ENOENT');
      ref.access(constants.R_OK);
      return stat;
    };
    return source.at(source.root, (top) =>
      source.as(caller, () => using(source.disk.reach(top, deleted ? link.parent.path() : pathOf(link)), check)),
    );
  }

  private checkThen(version: Version, caller: Caller): void {
    if (!couldRead(caller)(rightsOf(version)))
      throw new Refusal('EACCES', this.path(), 'the caller could not read the file when this version was replaced');
  }

  private readable(versions: Version[], caller: Caller): [number, Version][] {
    const allowed = couldRead(caller);
    return versions.flatMap((version, index) => (allowed(rightsOf(version)) ? [[index + 1, version]] : []));
  }

  /** A commit that was acknowledged has its version by the time that anyone looks. */
  private withVersions<T>(caller: Caller, use: (versions: Version[]) => T): Later<T> {
    const { history } = this.context;
    const settled = after(liveOf(this.inode)?.settled(), () => history.upToDate(pathOf(this.link)));
    const found = resuming(interruptible(settled, caller), () => history.of(pathOf(this.link), this.checkNow(caller)));
    return after(found, (versions) => resumable(() => use(versions.filter(hasContent))) as Later<T>);
  }

  private fileOf(label: string, version: Version): VersionFile {
    const known = this.files.get(label);
    if (known?.version === version) return known;
    const check = (caller: Caller) => (this.checkNow(caller), this.checkThen(version, caller));
    const file = new VersionFile(
      this.link,
      this.deleted ? deletedFile(this.entry(), this.deleted) : this.viewed,
      label,
      version,
      check,
    );
    if (this.files.size > REMEMBERED) this.files.clear();
    this.files.set(label, file);
    return file;
  }
}

const folders = new WeakMap<Inode, HistoryFolder>();

export const history: ViewKind = {
  view(context, inode, link) {
    const known = folders.get(inode);
    if (known?.link.parent === link.parent && known.link.name === link.name) return known;
    const folder = new HistoryFolder(context, inode, link);
    folders.set(inode, folder);
    return folder;
  },

  withoutFile(context, link, caller) {
    const { history } = context;
    if (link.name === REQUESTS) return new RequestFolder(context, link.parent);
    if (!history.keepsDeleted) return undefined;
    return resuming(history.archive?.trash.refresh(), () => {
      const last = history.all(pathOf(link)).find(hasContent);
      return last && couldRead(caller)(rightsOf(last))
        ? new HistoryFolder(context, link.parent, link, last)
        : undefined;
    });
  },
};
