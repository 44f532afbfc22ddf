/**
 * Giving files their versions, as changes by the caller. A file appears whole or not at all, and a version leaves the
 * store only by the rename that restores it, or after that. So a kill at any step loses nothing.
 */
import fs from 'node:fs';
import type { Change, CreateChange, Creation, MetadataChange } from '../../change/change.js';
import { PartialChange } from '../../rewrite/partial-change.js';
import type { Rewrites } from '../../rewrite/rewrites.js';
import { copyMetadata } from '../../rewrite/metadata.js';
import { closing } from '../../source/closing.js';
import type { Inode } from '../../source/inode.js';
import { permissionsOf } from '../../source/permissions.js';
import { CAP, isCapable } from '../../sys/capabilities.js';
import { using, type FileRef, type Folder, type Stat } from '../../sys/disk.js';
import { resumable } from '../../sys/guard/section.js';
import { fsync, ftruncate, writeAll } from '../../sys/io.js';
import { makeRoom } from '../../sys/room.js';
import { attempt, codeOf, fail } from '../../vfs/errors.js';
import { isFile, isFolder, isSymlink } from '../../vfs/flags.js';
import { splitPath } from '../../vfs/names.js';
import { RENAME_NOREPLACE, type Later } from '../../vfs/types.js';
import { isTrashed } from '../batch.js';
import { identityOf, microseconds, NoRoom } from '../content.js';
import { withNewFile } from '../copies.js';
import { readChecked } from '../damage.js';
import { bytesBehind } from '../stored-version.js';
import { placeOfFile } from '../trash.js';
import type { Facts, Version } from '../version.js';
import type { Versions } from '../versions.js';
import { Folders, setOwnership, setTimes, type Maker } from './folders.js';
import { findFiles } from './other-names.js';
import type { Step } from './plan.js';
import { rowOf, type Restored } from './protocol.js';
import { rightsOf, type CallersTree } from './tree.js';

const { O_RDONLY, O_NONBLOCK, R_OK, W_OK, X_OK } = fs.constants;
const ACL = 'system.posix_acl_access';

/** Why a file cannot be restored, in words for the user. */
export class Obstacle extends Error {}

export interface Manner {
  readonly dryRun: boolean;
  readonly since?: number;
  /** One file that was asked for by name is restored even if what it has now cannot be kept. */
  readonly insists: boolean;
}

const isSameContent = ({ size, mtime }: Facts, stat: Stat) => stat.size === size && String(stat.mtime) === mtime;

function renameUnlessTaken(from: Folder, name: string, into: Folder, newName: string): void {
  if (attempt(() => (from.rename(name, into, newName, RENAME_NOREPLACE), true), ['EINVAL'])) return;
  if (into.statOf(newName)) fail('EEXIST');
  from.rename(name, into, newName);
}

export class Restorer implements Maker {
  private readonly folders: Folders;
  /** By identity: the files that have a name again, or still, and whose other names are to be links to them. */
  private linked = new Map<string, Inode>();
  /** The identities that had several names. */
  private readonly shared = new Set<string | undefined>();
  /** The filesystems whose folders are synced at the end. Any other may hang. */
  private readonly devices = new Set<number>();

  constructor(
    private readonly versions: Versions,
    private readonly rewrites: Rewrites,
    readonly tree: CallersTree,
    private readonly manner: Manner,
  ) {
    this.folders = new Folders(this, (path) => versions.all(path).find(({ kind }) => kind === 'folder'));
  }

  /** Gives the steps in the order in which to take them. */
  async prepare(steps: readonly Step[]): Promise<Step[]> {
    const { tree } = this;
    const links = steps.filter(({ version }) => version.facts.links && version.facts.event === 'delete');
    const wanted = new Set(links.flatMap(({ version }) => version.facts.inode ?? []));
    for (const identity of wanted) this.shared.add(identity);
    for (const { version } of steps) if (!version.facts.links) wanted.delete(version.facts.inode ?? '');
    const near = links[0] && attempt(() => tree.link(links[0]?.path ?? '')?.parent);
    if (wanted.size > 0) this.linked = await findFiles(tree, wanted, near ?? tree.source.root);
    // A renamed file is copied before it is replaced, and a link that has no content follows the one that has.
    const rank = ({ movedTo, version }: Step) => (movedTo ? 0 : version.kind === 'missed' ? 2 : 1);
    return steps.toSorted((a, b) => rank(a) - rank(b) || (a.path < b.path ? -1 : 1));
  }

  /** Gives undefined where the file needs no change. */
  async restore(step: Step): Promise<Restored | undefined> {
    const { path, version, movedTo, renamedSince } = step;
    if (step.isLost) throw new Obstacle('its version from that time has been dropped');
    const present = this.tree.stat(path);
    if (version.kind === 'folder') return this.restoreFolder(step, present);
    if (present && isFolder(present.mode)) throw new Obstacle('a folder has its name now');
    if (present && renamedSince !== undefined && microseconds(present.birth) <= renamedSince) {
      if (present.birth !== 0n && step.version.facts.from?.inode === `${present.ino} ${present.birth}`)
        return undefined;
      throw new Obstacle('it was renamed, and another file that was there at that time has its name now');
    }
    if (movedTo === undefined) return this.restoreFile(step, present);
    const inode = this.tree.inode(movedTo, this.tree.stat(movedTo) ?? fail('ENOENT'));
    const [fd, stat] = inode.source.openByName(inode, O_RDONLY, this.tree.caller) ?? fail('ENOENT');
    return closing(fd, () => {
      const moved = this.versionOfFile(version, fd, stat);
      return this.restoreFile({ path, version: moved, last: moved }, present);
    });
  }

  /** `whole` says that all has come back, so that the folders' records have no more use. */
  async finish(steps: readonly Step[], whole: boolean): Promise<void> {
    await this.folders.finish();
    if (this.manner.dryRun) return;
    for (const device of this.devices) await this.tree.source.syncs.flush(device);
    if (whole) for (const step of steps) if (step.version.kind === 'folder') this.useUp(step);
    await this.rewrites.files.notifier.settled?.();
  }

  async create(path: string, what: Creation): Promise<Inode> {
    const link = this.tree.link(path) ?? fail('ENOENT');
    const change: CreateChange = { kind: 'create', author: this.tree.caller, link, what };
    await this.apply(change, link.parent);
    this.tree.source.syncs.add(link.parent);
    this.devices.add(link.parent.dev);
    return change.made?.inode ?? fail('EIO');
  }

  set(inode: Inode, set: MetadataChange['set']): Promise<void> {
    return this.apply({ kind: 'metadata', inode, node: inode.node, author: this.tree.caller, set }, inode);
  }

  /** No call has told the kernel that `changed` has other attributes now. */
  private async apply(change: Change, changed: Inode): Promise<void> {
    const { changes, notifier } = this.rewrites.files;
    await resumable(() => changes.apply(change));
    notifier.attrChanged(changed.node);
  }

  private async restoreFolder({ path, version }: Step, present?: Stat): Promise<Restored | undefined> {
    if (present && !isFolder(present.mode)) throw new Obstacle('a file has its name now');
    if (!this.manner.dryRun) await this.folders.restore(path, version.facts);
    return present ? undefined : { row: rowOf(version), wasMissing: true, lostPresent: false, isLater: false };
  }

  private async restoreFile(step: Step, present?: Stat): Promise<Restored | undefined> {
    const { path, version } = step;
    const { kind, facts } = version;
    const twin = present ? undefined : this.twinOf(version);
    if (kind === 'missed' && !twin) throw new Obstacle(whyMissed(facts));
    if (present && (await this.has(path, present, version))) return undefined;
    const rewrites = present !== undefined && isFile(present.mode) && kind !== 'symlink';
    if (kind !== 'symlink' && !this.mayRead(step) && (present || !this.mayTakeOut(step)))
      throw new Obstacle('you could not read it');
    const lostPresent = present !== undefined && !this.canKeep(path, present, rewrites);
    if (lostPresent && (!this.manner.insists || !rewrites))
      throw new Obstacle('what has its name now could not be kept; move that away first');

    if (this.manner.dryRun) this.checkRights(path, rewrites ? present : undefined);
    else if (rewrites) await this.rewrite(this.tree.inode(path, present), version);
    else await this.bringBack(step, present, twin);
    const written = facts.written ?? microseconds(BigInt(facts.mtime));
    const isLater = written > (this.manner.since ?? Infinity) && written <= version.time;
    return { row: rowOf(version), wasMissing: !present, lostPresent, isLater };
  }

  private has(path: string, present: Stat, version: Version): Later<boolean> {
    const { tree } = this;
    if (version.kind === 'empty') return isFile(present.mode) && present.size === 0;
    const inode = tree.inode(path, present);
    if (isSymlink(present.mode)) return tree.source.at(inode, (ref) => ref.readlink()) === version.facts.target;
    if (isFile(present.mode)) tree.access(inode, R_OK);
    return tree.couldRead(version) && this.versions.isContentOf(path, present, version);
  }

  private canKeep(path: string, present: Stat, rewrites: boolean): boolean {
    const { archive, keepsDeleted } = this.versions;
    if (rewrites && present.size === 0) return true;
    if (!archive || !(rewrites || (keepsDeleted && (isFile(present.mode) || isSymlink(present.mode))))) return false;
    try {
      archive.checkRoom(path, present.blocks * 512);
      return true;
    } catch (error) {
      if (error instanceof NoRoom) return false;
      throw error;
    }
  }

  private checkRights(path: string, present?: Stat): void {
    const { tree } = this;
    if (present) return tree.access(tree.inode(path, present), R_OK | W_OK);
    const [above] = splitPath(path);
    const folder = tree.folder(above);
    return folder ? tree.access(folder, W_OK | X_OK) : this.checkRights(above);
  }

  /** As any rewrite: lines that are appended meanwhile follow, and history keeps what it replaces. */
  private async rewrite(inode: Inode, version: Version): Promise<void> {
    const open = () => PartialChange.open(this.rewrites, inode, O_NONBLOCK, this.tree.caller, (opened) => opened, true);
    const change = await resumable(open);
    const { size: length } = version.facts;
    try {
      await change.prepare(length - change.range.end);
    } catch (error) {
      change.end();
      throw error;
    }
    const bytes = { length, writeTo: (fd: number) => this.copyOut(version, fd) };
    await change.apply(() => Promise.resolve({ start: 0, end: change.range.end, bytes, cause: 'rewrite' }));
    this.devices.add(inode.dev);
    if (!change.applied) throw new Obstacle('it was deleted meanwhile');
  }

  private async bringBack(step: Step, present: Stat | undefined, twin: Inode | undefined): Promise<void> {
    const { path, version } = step;
    const { facts } = version;
    // A damaged version must be refused before anything has changed.
    if (!twin) await readChecked(version, path);
    await this.folders.makeAbove(path, facts);
    if (present) await this.remove(path, present);
    let inode: Inode;
    if (twin) inode = await this.create(path, { type: 'link', existing: twin });
    else if (version.kind === 'symlink') inode = await this.makeSymlink(path, facts);
    else inode = (present ? undefined : await this.takeOut(step)) ?? (await this.makeCopy(step));
    if (twin) this.rewrites.files.notifier.attrChanged(twin.node);
    if (!present && (twin ?? version.kind === 'symlink')) this.useUp(step);
    if (facts.inode !== undefined && this.shared.has(facts.inode)) this.linked.set(facts.inode, inode);
  }

  private async remove(path: string, present: Stat): Promise<void> {
    const [inode, link] = [this.tree.inode(path, present), this.tree.link(path) ?? fail('ENOENT')];
    const file = isFile(present.mode) ? inode : undefined;
    await this.apply({ kind: 'remove', author: this.tree.caller, link, isFolder: false, file }, inode);
    await this.rewrites.files.notifier.nameChanged(path);
  }

  private async makeSymlink(path: string, facts: Facts): Promise<Inode> {
    const inode = await this.create(path, { type: 'symlink', target: facts.target ?? '' });
    await setOwnership(this, inode, facts);
    await setTimes(this, inode, facts);
    return inode;
  }

  /** The deleted file itself comes back, if it is its name's newest version and lies on the same filesystem. */
  private async takeOut(step: Step): Promise<Inode | undefined> {
    const [{ archive }, { entry }] = [this.versions, step.version];
    if (!archive || !entry || !isTrashed(entry) || !this.mayTakeOut(step)) return undefined;
    // One that was open at its deletion is a copy, which nobody has synced.
    const place = placeOfFile(entry);
    const kept = archive.store.statOf(place);
    if (kept && identityOf(kept) !== step.version.facts.inode) await closing(archive.store.openQuietly(place), fsync);
    const from = archive.trash.folderOf(entry);
    const put = (folder: Folder, name: string) => {
      renameUnlessTaken(from, String(entry.time), folder, name);
      archive.tookOut(entry);
    };
    return this.create(step.path, { type: 'restored', put }).catch((error: unknown) => {
      if (codeOf(error) !== 'EXDEV') throw error;
      return undefined;
    });
  }

  /** It is written where it has no name, or else in the store, and then linked. */
  private async makeCopy(step: Step): Promise<Inode> {
    const { tree, versions } = this;
    const { source } = tree;
    const { parent, name } = tree.link(step.path) ?? fail('ENOENT');
    tree.access(parent, W_OK | X_OK);
    const fill = async (fd: number, ref: FileRef) => {
      await this.copyOut(step.version, fd);
      this.setAttributes(source.disk.ref(fd), step);
      await fsync(fd);
      await this.create(step.path, { type: 'restored', put: (folder, as) => ref.linkInto(folder, as) });
      if (!ref.statfs().syncsUnnamed) await fsync(fd);
    };
    const unnamed = attempt(() => source.at(parent, (folder) => folder.openUnnamed()));
    const store = versions.archive?.store ?? fail('ENOTSUP');
    if (unnamed !== undefined) await closing(unnamed, (fd) => fill(fd, source.disk.ref(fd)));
    else
      await withNewFile(store, async (place, fd) => {
        const ref = source.disk.reach(store.top, place);
        await fill(fd, ref).finally(() => ref.close());
        store.unlink(place);
      });
    return source.adopt(parent, name, tree.stat(step.path) ?? fail('ENOENT'));
  }

  /** A copy of another user's file is the caller's own, as after `cp`. */
  private setAttributes(ref: FileRef, { version, last }: Step): void {
    const [{ caller, source }, store] = [this.tree, this.versions.archive?.store];
    const { file } = rightsOf(version);
    const isOwn = this.owns(version);
    const deleted = [version, last].find(({ entry }) => entry?.kind === 'file')?.place;
    if (isOwn && deleted && store)
      attempt(() => using(source.disk.reach(store.top, deleted), (from) => copyMetadata(from, ref, 0)));
    attempt(() => (isOwn ? ref.chown(file.uid, file.gid) : ref.chown(caller.uid, caller.gid)));
    attempt(() => (file.acl ? ref.setxattr(ACL, Buffer.from(file.acl, 'base64'), 0) : ref.removexattr(ACL)));
    // The caller's group is another than the one that the mode was meant for.
    ref.chmod(isOwn ? file.mode : file.mode & (0o707 | ((file.mode & 0o7) << 3)));
    ref.utimes(undefined, BigInt(version.facts.mtime));
  }

  private async copyOut(version: Version, fd: number): Promise<void> {
    await readChecked(version, '', (piece, start) => (makeRoom(piece.length), writeAll(fd, piece, start)));
    await ftruncate(fd, version.facts.size);
  }

  private versionOfFile({ time, facts }: Version, fd: number, stat: Stat): Version {
    const { disk } = this.tree.source;
    const [{ event, unfinished, uid, pid, command, folders }, { size }] = [facts, stat];
    const file = permissionsOf(disk.ref(fd), stat);
    const own = { event, unfinished, uid, pid, command, folders, file, size, mtime: String(stat.mtime) };
    return {
      time,
      kind: 'file',
      facts: own,
      open: () => ({ ...bytesBehind(disk, fd, 0, size), release: () => undefined }),
    };
  }

  /** Another name of a deleted hard link, if that still has the same content. */
  private twinOf(version: Version): Inode | undefined {
    const twin = this.linked.get(version.facts.inode ?? '');
    const stat = twin && this.owns(version) && attempt(() => twin.source.stat(twin));
    return stat && isSameContent(version.facts, stat) ? twin : undefined;
  }

  private useUp({ version, last }: Step): void {
    const isCallers = this.owns(version) || version.facts.uid === this.tree.caller.uid;
    if (version === last && isCallers) this.versions.retract(version.entry);
  }

  private owns({ facts }: Version): boolean {
    return facts.file.uid === this.tree.caller.uid || isCapable(this.tree.caller, CAP.CHOWN);
  }

  private mayRead({ version, last }: Step): boolean {
    return this.tree.couldRead(version) && (version === last || last.kind !== 'file' || this.tree.couldRead(last));
  }

  /** Whoever deleted a file could have renamed it and back instead. */
  private mayTakeOut({ version, last }: Step): boolean {
    const isDeleted = version === last && version.entry?.kind === 'file';
    return (
      isDeleted && (version.facts.uid === this.tree.caller.uid || (this.owns(version) && this.tree.couldRead(version)))
    );
  }
}

export function whyMissed({ event, links }: Facts): string {
  if (event === 'write') return 'it was written in place, and no version of it was kept at that time';
  if (event === 'delete' && links) return 'it was a large hard link, and no other name has its content any more';
  return 'its content was not kept, or has been dropped for want of room';
}
