/** The system calls that make each change, and the intent that goes before those which must not be made twice. */
import fs from 'node:fs';
import type { Link } from '../source/inode.js';
import type { FileRef, Folder, Stat } from '../sys/disk.js';
import { attempt } from '../sys/errors.js';
import { ftruncate, LARGE_FILE, withUmask } from '../sys/io.js';
import { fail } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import { RENAME_EXCHANGE, type Caller, type Later } from '../vfs/types.js';
import type { Changes } from './apply.js';
import type { Change, CreateChange, Made, MetadataChange, RemoveChange, RenameChange, SpliceChange } from './change.js';
import { freeingLater } from './freeing.js';
import { Spliced, withIntent } from './intent.js';
import { Renamed } from './renamed.js';

const { O_CREAT, O_EXCL } = fs.constants;
const UNCHANGED = -1;

export function act(changes: Changes, change: Change): Later<void> {
  if ('plan' in change && change.plan) return withIntent(change.inode, change.plan);
  if (change.kind === 'rename') return rename(changes, change);
  if (change.kind === 'splice') return truncate(changes, change);
  return after(call(change), () => changes.tell(change));
}

/** These need no intent: after a restart they do no harm twice, or the name shows that they were made. */
function call(change: Change): Later<void> {
  if (change.kind === 'create') change.made = create(change);
  if (change.kind === 'remove') remove(change);
  if (change.kind === 'metadata') setMetadata(change);
  if (change.kind !== 'allocate') return undefined;
  const { inode, author, fd, mode, offset, length } = change;
  return inode.source.spaceOf(author).allocate(fd, mode, offset, length) ?? fail('EOPNOTSUPP');
}

function truncate(changes: Changes, change: SpliceChange): Later<void> {
  const { inode, author, splice, fd = fail('EBADF') } = change;
  const { start, end } = splice;
  const resize = () => (end - start > LARGE_FILE ? ftruncate(fd, start) : fs.ftruncateSync(fd, start));
  if (start >= end) return after(resize(), () => changes.tell(change));
  const outcome = new Spliced(changes, change);
  return withIntent(inode, { outcome, asker: author, proof: { shorterThan: end }, act: resize });
}

function create({ link: { parent, name }, what, author }: CreateChange): Made {
  const { source } = parent;
  const made = (stat: Stat | undefined = fail('ENOENT'), fd?: number) => ({
    inode: source.adopt(parent, name, stat),
    stat,
    fd,
  });
  const make = (action: (folder: Folder) => void) =>
    source.inFolder(parent, author, (folder) => {
      if (!author.replayed || !folder.statOf(name)) action(folder);
      return made(folder.statOf(name));
    });
  if (what.type === 'symlink') return make((folder) => folder.symlink(name, what.target));
  if (what.type === 'restored') return make((folder) => what.put(folder, name));
  if (what.type === 'link') {
    const [known] = what.existing.links;
    const linked = source.at(what.existing, (ref) => make((folder) => ref.linkInto(folder, name)));
    // The kernel may open it by the old name without asking. The new one it will look up first.
    if (known) what.existing.addLink(known.parent, known.name, false);
    return linked;
  }
  const { mode, umask } = what.mode;
  if (what.type === 'folder') return make((folder) => withUmask(umask, () => folder.mkdir(name, mode & 0o7777)));
  if (what.type === 'special') return make((folder) => withUmask(umask, () => folder.mknod(name, mode, what.rdev)));
  const open = (folder: Folder) =>
    withUmask(umask, () => folder.open(name, what.flags | O_CREAT | O_EXCL, mode & 0o7777));
  const fd =
    (author.replayed ? madeEarlier({ parent, name }, what.flags, author) : undefined) ??
    source.inFolder(parent, author, open);
  return made(source.disk.ref(fd).stat(), fd);
}

/** The file that an earlier server made for this call. The open that creates a file is allowed whatever its mode. */
function madeEarlier({ parent, name }: Link, flags: number, caller: Caller): number | undefined {
  const { source } = parent;
  const stat = attempt(() => source.inFolder(parent, caller, (folder) => folder.statOf(name)));
  if (stat?.uid !== caller.uid || !isFile(stat.mode) || stat.size > 0 || stat.nlink !== 1) return undefined;
  return source.openAsServer(source.adopt(parent, name, stat), flags);
}

function remove({ link: { parent, name }, isFolder, author, keep }: RemoveChange): void {
  const { source } = parent;
  source.at(parent, (folder, folderStat) => {
    const stat = folder.statOf(name);
    if (!stat && author.replayed) return;
    if (!stat || !keep?.(folder, stat, folderStat))
      freeingLater(folder, name, stat, () => source.as(author, () => folder[isFolder ? 'rmdir' : 'unlink'](name)));
    source.unlinked(parent, name, stat);
  });
}

function rename(changes: Changes, { from: origin, to: target, flags, author }: RenameChange): Later<void> {
  const { source } = origin.parent;
  const inFolders = (from: Folder, into: Folder) => {
    const [moved, replaced] = [from.statOf(origin.name), into.statOf(target.name)];
    const call = () => source.as(author, () => from.rename(origin.name, into, target.name, flags));
    const act = () => freeingLater(into, target.name, replaced, call);
    if (moved?.ino === replaced?.ino && moved?.dev === replaced?.dev) return act();
    const exchange = (flags & RENAME_EXCHANGE) !== 0;
    const outcome = new Renamed(changes, { origin, target, moved, replaced, exchange }, author);
    return withIntent(origin.parent, { outcome, proof: moved && { link: target, ino: moved.ino }, act });
  };
  return source.at(origin.parent, (from) =>
    target.parent === origin.parent ? inFolders(from, from) : source.at(target.parent, (into) => inFolders(from, into)),
  );
}

function setMetadata({ inode, author, set }: MetadataChange): void {
  const asAuthor = (action: (ref: FileRef) => void) =>
    inode.source.on(inode, (ref) => inode.source.as(author, () => action(ref)));
  if ('xattr' in set)
    return asAuthor((ref) => (set.value ? ref.setxattr(set.xattr, set.value, set.flags) : ref.removexattr(set.xattr)));
  const { uid = UNCHANGED, gid = UNCHANGED, mode, atime, mtime } = set.attr;
  asAuthor((ref) => {
    // chown(-1, -1) arrives as a change of nothing.
    if (uid !== UNCHANGED || gid !== UNCHANGED || Object.keys(set.attr).length === 0) ref.chown(uid, gid);
    if (mode !== undefined) ref.chmod(mode);
    if (atime !== undefined || mtime !== undefined) ref.utimes(atime, mtime);
  });
  if (mode !== undefined) inode.mode = (inode.mode & ~0o7777) | mode;
}
