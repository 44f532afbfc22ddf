import { constants } from 'node:fs';
import { MemoryFolder } from '../stats/folder.js';
import { BUILT_IN, JOBS_FOLDER } from '../stats/paths.js';
import { newAttr } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { after, undoing } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import { permits } from '../vfs/permissions.js';
import { RENAME_NOREPLACE } from '../vfs/types.js';
import type { Attr, AttrChange, Caller, Entry, Handle, Later, NewMode, Node } from '../vfs/types.js';
import type { PublicationStore } from './store.js';
import { CounterFile, GaugeFile } from './counter.js';
import { noteDenial } from './denials.js';
import { Textfile, Value } from './document.js';
import { HistogramFile } from './histogram.js';
import { JobFile } from './job.js';
import { isTemporary } from './naming.js';
import { changeAttr, owns, type Owned } from './owned.js';
import { Publication, type Standing } from './publication.js';
import { StreamFile } from './stream.js';

const { S_IFDIR, S_IFREG, O_EXCL, O_WRONLY, W_OK } = constants;
const NAME_MAX = 255;

type Kind = new (folder: PublicationFolder, name: string, attr: Owned) => Publication;

/** A folder in which anyone who may write to it publishes. Only its owner, or root, removes or renames a publication. */
export class PublicationFolder extends MemoryFolder<Publication | PublicationFolder> {
  gone = false;
  /** Whether all that lies in it is. */
  readonly isTemporary: boolean;

  constructor(
    readonly store: PublicationStore,
    private readonly kind: Kind,
    /** Where it is in the stats tree. */
    readonly location: string,
    attr = newAttr(S_IFDIR | 0o1777),
    readonly parent?: PublicationFolder,
    catchUp?: () => Later<void>,
  ) {
    super(attr, catchUp);
    this.isTemporary = isTemporary(`${location}/`);
  }

  override lookup(name: string, caller?: Caller): Later<Entry | undefined> {
    return after(super.lookup(name, caller), (entry) => {
      if (!caller) return entry;
      const looked = entry
        ? entry.node.examinedBy?.(caller)
        : noteDenial(this.store, joinPath(this.location, name), this.attr, caller);
      return after(looked, () => entry);
    });
  }

  setattr(change: AttrChange, caller: Caller): void {
    changeAttr(this.attr, change, caller);
    if (!this.gone) this.store.saver?.changed(this, caller);
  }

  /** Whatever the umask, others cannot write to a publication until its owner allows it with chmod. */
  create(name: string, flags: number, { mode, umask }: NewMode, caller: Caller): Later<Handle> {
    const existing = this.children.get(name);
    if (existing)
      return existing instanceof Publication && !(flags & O_EXCL) ? existing.open(flags, caller) : fail('EEXIST');
    this.admit(name, caller);
    const publication = this.addFile(name, newAttr(S_IFREG | (mode & ~umask & 0o755), caller));
    return undoing(
      () => publication.created(flags, caller),
      () => publication.remove(),
    );
  }

  /** Whoever has a file open needs no rights to keep it so. */
  reopen(path: string, standing: unknown, flags: number, opener: Caller): Later<Handle> {
    const [name = '', ...below] = path.split('/');
    const [child, was] = [this.children.get(name), standing as Standing];
    if (below.length > 0) {
      const gone = () =>
        Object.assign(new PublicationFolder(this.store, this.kind, joinPath(this.location, name)), { gone: true });
      return (child instanceof PublicationFolder ? child : gone()).reopen(below.join('/'), was, flags, opener);
    }
    const isThere = child instanceof Publication && was.state !== 'removed';
    const publication = isThere ? child : new this.kind(this, name, newAttr(was.mode, was));
    if (!isThere) publication.standAs(was);
    publication.earlierIno = was.ino;
    return publication.created(flags, opener);
  }

  mknod(name: string, mode: NewMode, _rdev: number, caller: Caller): Later<Entry> {
    if (!isFile(mode.mode)) fail('EPERM');
    return after(this.create(name, O_WRONLY | O_EXCL, mode, caller), (handle) => {
      handle.release();
      return { node: handle.node, attr: handle.attr() };
    });
  }

  mkdir(name: string, { mode, umask }: NewMode, caller: Caller): Entry {
    if (this.children.has(name)) fail('EEXIST');
    this.admit(name, caller);
    const attr = newAttr(S_IFDIR | (mode & ~umask & 0o1777), caller);
    const node = this.addFolder(name, attr);
    this.store.saver?.changed(node, caller);
    return { node, attr };
  }

  /** These two check nothing, and count nothing. */
  addFile(name: string, attr: Owned): Publication {
    const publication = new this.kind(this, name, attr);
    this.set(name, publication);
    return publication;
  }

  addFolder(name: string, attr: Attr): PublicationFolder {
    const folder = new PublicationFolder(this.store, this.kind, joinPath(this.location, name), attr, this);
    this.set(name, folder);
    return folder;
  }

  unlink(name: string, caller: Caller): void {
    this.publication(name, caller).remove('removed', caller);
  }

  rmdir(name: string, caller: Caller): void {
    const folder = this.owned(name, caller);
    if (!(folder instanceof PublicationFolder)) fail('ENOTDIR');
    if (folder.children.size > 0) fail('ENOTEMPTY');
    folder.gone = true;
    this.set(name, undefined);
    this.store.files--;
    this.store.saver?.removed(folder, caller);
  }

  /** EXDEV makes `mv` copy, which checks each file under its new name. */
  rename(name: string, to: Node, newName: string, flags: number, caller: Caller): Later<void> {
    const moved = this.owned(name, caller);
    if (!(to instanceof PublicationFolder) || to.kind !== this.kind || !(moved instanceof Publication)) fail('EXDEV');
    if (flags & ~RENAME_NOREPLACE) fail('EINVAL');
    to.checkNewName(newName, caller);
    const replaced = to.children.has(newName) ? to.publication(newName, caller) : undefined;
    if (replaced && flags) fail('EEXIST');
    return replaced === moved ? undefined : moved.move(to, newName, replaced, caller);
  }

  protected override isListed(child: Publication | PublicationFolder): boolean {
    return !(child instanceof Publication && child.blank && !this.store.arriving.has(child));
  }

  private checkNewName(name: string, caller: Caller): void {
    if (this.gone) fail('ENOENT');
    if (name.length > NAME_MAX) fail('ENAMETOOLONG');
    if (!permits(this.attr, W_OK, caller)) fail('EACCES');
  }

  private admit(name: string, caller: Caller): void {
    this.checkNewName(name, caller);
    this.store.countFile(joinPath(this.location, name), caller);
  }

  private owned(name: string, caller: Caller): Publication | PublicationFolder {
    const child = this.children.get(name) ?? fail('ENOENT');
    return owns(child.getattr(), caller) ? child : fail('EPERM');
  }

  private publication(name: string, caller: Caller): Publication {
    const child = this.owned(name, caller);
    return child instanceof Publication ? child : fail('EISDIR');
  }
}

export function publicationFolders(store: PublicationStore, catchUp: () => Later<void>): PublicationFolder[] {
  const kinds = {
    values: Value,
    counters: CounterFile,
    textfile: Textfile,
    streams: StreamFile,
    gauges: GaugeFile,
    histograms: HistogramFile,
    [JOBS_FOLDER]: JobFile,
  };
  const folders = Object.entries(kinds).map(
    ([name, kind]) =>
      new PublicationFolder(store, kind, name, undefined, undefined, BUILT_IN.includes(name) ? undefined : catchUp),
  );
  store.tops = folders;
  store.budgets.files.countWith((add) =>
    store.each((child) => add((child instanceof Publication ? child : child.getattr()).uid, 1)),
  );
  store.budgets.bytes.countWith((add) => {
    store.each((child) => child instanceof Publication && add(child.uid, child.memory));
    // One that was removed keeps its memory for as long as it is open.
    for (const node of new Set(Array.from(store.activity.handles.keys(), (handle) => handle.node)))
      if (node instanceof Publication && !node.present) add(node.uid, node.memory);
  });
  return folders;
}
