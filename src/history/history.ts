/** Hears of every change in the source, and decides what it means for the versions. */
import fs from 'node:fs';
import type { Next } from '../change/apply.js';
import { overwrittenBy, type Change, type RemoveChange, type RenameChange } from '../change/change.js';
import type { LiveFile, LiveFiles } from '../files/live-file.js';
import type { Discard, FilePolicy } from '../files/policy.js';
import { statAtAsync } from '../source/async-calls.js';
import { closing, closingOnFailure } from '../source/closing.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { distinct, permissionsOf, type FolderPermissions } from '../source/permissions.js';
import { reopenAsOwner, statAt } from '../source/source.js';
import { pinSection, resumable, Stall } from '../sys/guard/section.js';
import { closeSoon } from '../sys/io.js';
import { duplicate } from '../sys/linux/descriptors.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { now } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { isFile, isFolder, KEEP_SIZE } from '../vfs/flags.js';
import { after, ensuring, resuming } from '../vfs/later.js';
import { spell } from '../vfs/names.js';
import { RENAME_EXCHANGE, type Later } from '../vfs/types.js';
import { factsOf, namesOf, openQuietly, originOf, type Content, type Occasion } from './content.js';
import { Deletions } from './deletions.js';
import { closedFolders, forgetFolderRights } from './folder-rights.js';
import { WritesInPlace } from './in-place.js';
import { arrives, isBackupOf, Saves, type PendingSave } from './saves.js';
import { hasContent, nextTime, type Event } from './version.js';
import type { Versions } from './versions.js';

/** With any flag of `fallocate` but these, it changes bytes that are there. */
const ADDS_ROOM = KEEP_SIZE | 0x40;

type OldContent = Content & { readonly bytes: number };

/** The file whose content a change destroys, or with `evenEmpty` would destroy if it had any. */
function targetOf(change: Change, evenEmpty: boolean): Inode | undefined {
  if (change.kind === 'allocate') return change.mode & ~ADDS_ROOM ? change.inode : undefined;
  return evenEmpty && change.kind === 'splice' && change.cause === 'open' ? change.inode : overwrittenBy(change);
}

function eventOf(change: Change): Event {
  if (change.kind === 'allocate') return 'write';
  return 'cause' in change && change.cause !== 'insert' ? change.cause : 'rename';
}

/** Whether nobody, through the mount or behind it, can still write to a file that is about to lose its name. */
const isUnused = (file: LiveFile, fd: number) =>
  file.handles.size === 0 && !file.unsettled && isOpenForWriting(fd) === false;

export class History implements FilePolicy {
  readonly saves = new Saves();
  /** A commit comes after its writer's close, and a script may have opened up the folder by then. */
  private readonly closedAtClose = new WeakMap<LiveFile, FolderPermissions[]>();
  private readonly deletions?: Deletions;
  private readonly inPlace?: WritesInPlace;

  constructor(
    private readonly files: LiveFiles,
    readonly versions: Versions,
  ) {
    const { archive, keepsDeleted, largestInPlace } = versions;
    if (!archive) return;
    if (keepsDeleted) this.deletions = new Deletions(versions, archive);
    const inPlace = (this.inPlace = new WritesInPlace(versions, archive, largestInPlace));
    versions.catchUp = (covers) => inPlace.catchUp(covers);
  }

  queued(file: LiveFile): void {
    const parent = this.versions.archive && file.inode.links[0]?.parent;
    const earlier = (file.busy ? this.closedAtClose.get(file) : undefined) ?? [];
    const look = () =>
      parent && this.closedAtClose.set(file, distinct([...earlier, ...(attempt(() => closedFolders(parent)) ?? [])]));
    void resumable(look);
  }

  preserve(change: Change, next: Next): Later<void> {
    const { deletions, inPlace, versions } = this;
    if (change.kind === 'remove') return this.removing(change, next);
    if (!inPlace) return next();
    if (change.kind === 'rename' && change.ontoSymlink && change.flags === 0 && !versions.skips(pathOf(change.to)))
      return deletions ? deletions.replacingSymlink(change.to, change.author, next) : next();
    const inode = change.kind === 'open' ? change.inode : targetOf(change, deletions !== undefined);
    const seen = () => ('inode' in change ? inPlace.changing(change.inode, next) : next());
    if (!inode || inode.paths().some(versions.skips)) return seen();
    if (change.kind === 'open') return after(inPlace.opening(change), () => next());
    if (change.kind === 'rename' && this.isKeptBackup(change))
      return deletions
        ? this.files.using(inode, (file) => deletions.replacingFile(file, change.to, change.author, next))
        : next();
    const cutsAll = change.kind === 'splice' && change.splice.start === 0;
    return this.files.using(inode, (file) =>
      after(inPlace.isWhole(inode, change, cutsAll), (is) => (is ? this.overwriting(file, change, seen) : next())),
    );
  }

  tell(change: Change): void {
    this.deletions?.tell(change);
    if (change.kind === 'close') this.inPlace?.closed(change);
    if ((change.kind === 'metadata' && isFolder(change.inode.mode)) || (change.kind === 'rename' && !change.moved))
      forgetFolderRights();
    if (change.kind === 'create' && change.what.type === 'file' && change.made) {
      pinSection();
      this.filled(change.link, change.made.inode);
    }
    if (change.kind !== 'rename') return;
    pinSection();
    const { from, to, moved, replaced, flags, author } = change;
    const arrived = (inode: Inode | undefined, origin: Link, target: Link) => {
      if (!inode) return;
      this.filled(target, inode);
      this.saves.moved(inode, origin, target, author, overwrittenBy(change) !== undefined);
    };
    if (flags & RENAME_EXCHANGE) {
      this.versions.exchange(pathOf(to), pathOf(from));
      arrived(replaced, to, from);
    } else {
      const takesPlace = moved && (replaced !== undefined || arrives(from, to));
      this.versions.move(pathOf(from), pathOf(to), takesPlace ? 'all' : undefined);
    }
    arrived(moved, from, to);
  }

  /** Its caller is not run again, and may close the output. So if the source hangs, this waits with a copy of that. */
  discarded(discard: Discard): string | undefined {
    const { file, reason: event, author, permissions } = discard;
    const { inode } = file;
    const [link] = inode.links;
    if (!link || inode.paths().some(this.versions.skips)) return undefined;
    pinSection();
    const [time, closed] = [nextTime(), file.busy ? this.closedAtClose.get(file) : []];
    const occasion = { event, author, links: [link], closed, permissions };
    let output = discard.content;
    const kept = resumable(() => this.keepOutput(inode, output, occasion, time));
    if (kept instanceof Promise && typeof output === 'number') void closing((output = duplicate(output)), () => kept);
    return kept === false ? undefined : `its output is kept as ${spell(inode.path())}@history/${time}`;
  }

  private overwriting(file: LiveFile, change: Change, next: Next): Later<void> {
    pinSection();
    const { author } = change;
    const [event, from] = [
      eventOf(change),
      change.kind === 'rename' && change.moved ? originOf(change.from, change.moved) : undefined,
    ];
    // A swap moves the file's writers to the new inode.
    const isFinal = (fd: number) =>
      change.kind === 'rename' ? isUnused(file, fd) : change.kind === 'replace' && !change.inPlace;
    const closed = change.kind === 'replace' ? this.closedAtClose.get(file) : [];
    const keeping = (destroy: () => Later<void>, link: Link) => () =>
      this.keepBefore(
        () => this.contentOf(file, link, { event, author, links: [link], closed, from }, isFinal),
        destroy,
      );
    return after(change.kind === 'rename' ? [change.to] : resumable(() => namesOf(file.inode)), (links) =>
      links.reduce(keeping, () => next())(),
    );
  }

  private removing(change: RemoveChange, next: Next): Later<void> {
    const [{ versions }, { file: inode, link }] = [this, change];
    const path = pathOf(link);
    const deletions = versions.skips(path) || inode?.paths().some(versions.skips) ? undefined : this.deletions;
    if (!inode) return deletions ? deletions.removing(change, next) : next();
    const remove = () =>
      resuming(
        after(this.inPlace?.isWhole(inode, change, true), () => versions.settled(path)),
        () => (deletions ? deletions.removing(change, next) : after(next(), () => versions.forget(pathOf(link)))),
      );
    return this.files.using(inode, (file) => {
      const save = this.saves.leaving(inode, link);
      if (!save) return remove();
      pinSection();
      // That it was a save is a guess, so the name aside has its deletion too.
      const removeAside = deletions && !versions.skips(pathOf(save.from)) ? remove : next;
      return after(statAtAsync(save.from), (successor) =>
        isFile(successor?.mode ?? 0) ? this.keepBefore(() => this.saved(file, save), removeAside) : remove(),
      );
    });
  }

  private keepOutput(inode: Inode, given: number | Buffer, occasion: Occasion, time: number): boolean {
    const { source } = inode;
    try {
      const ref = typeof given === 'number' ? source.disk.ref(given) : undefined;
      const stat = ref?.stat();
      const { size, mtime } = stat ?? { size: (given as Buffer).length, mtime: now() };
      if (size === 0) return false;
      const facts = factsOf(occasion, { size, mtime }, occasion.permissions ?? source.at(inode, permissionsOf));
      const bytes = ref && stat ? reopenAsOwner(ref, stat, fs.constants.O_RDONLY) : given;
      const content = { path: () => inode.path(), time, facts, bytes, stat, isFinal: () => stat?.nlink === 0 };
      pinSection();
      return this.versions.keep(content, () => void (typeof bytes === 'number' && closeSoon(bytes)));
    } catch (error) {
      if (error instanceof Stall) throw error;
      this.versions.miss(inode.path(), occasion.author, error);
      return false;
    }
  }

  /** Each save replaces the backup that the last one left, whose content is in the file's history already. */
  private isKeptBackup({ to: link, moved }: RenameChange): boolean {
    const original = moved?.links.find((name) => isBackupOf(name, link));
    const backup = original && statAt(link);
    const versions = backup && this.versions.guard(() => this.versions.all(pathOf(original), backup));
    return (
      versions
        ?.filter(hasContent)
        .some(({ facts }) => facts.size === backup?.size && facts.mtime === String(backup.mtime)) ?? false
    );
  }

  private filled(link: Link, by: Inode): void {
    const save = this.saves.refilled(link);
    if (!save || save.inode === by) return;
    void this.files.using(save.inode, (file) => {
      const keep = (content?: OldContent) =>
        void (content && this.versions.keep(content, () => closeSoon(content.bytes)));
      return after(
        resumable(() => this.saved(file, save)),
        keep,
      );
    });
  }

  /** Gives a name its history back after a save, and gives the content that the save replaced. */
  private saved(file: LiveFile, save: PendingSave): OldContent | undefined {
    const { from, to, author, time } = save;
    this.versions.move(pathOf(to), pathOf(from), 'own');
    // Never a link: after a kill it would be a live file under another name, where nobody looks for it.
    const content = this.contentOf(file, from, { event: 'save', author, links: [from, to] }, () => false);
    if (!content) return undefined;
    const writtenSince = Number(BigInt(content.facts.mtime) / 1000n) > time;
    if (!writtenSince || !this.versions.skips(pathOf(to))) return { ...content, time };
    return void closeSoon(content.bytes);
  }

  /** The file as it is, to become a version of the name `link`. */
  private contentOf(
    file: LiveFile,
    link: Link,
    occasion: Occasion,
    isFinal: (fd: number) => boolean,
  ): OldContent | undefined {
    const path = () => pathOf(link);
    if (!this.versions.archive || this.versions.skips(path())) return undefined;
    try {
      return closingOnFailure(openQuietly(file), (fd) => {
        const ref = file.source.disk.ref(fd);
        const stat = ref.stat();
        if ((stat.size === 0 && !this.deletions) || stat.nlink === 0) return void closeSoon(fd);
        const facts = factsOf(occasion, stat, permissionsOf(ref, stat));
        return { path, time: nextTime(), facts, bytes: fd, stat, isFinal: () => stat.nlink === 1 && isFinal(fd) };
      });
    } catch (error) {
      if (error instanceof Stall) throw error;
      return this.versions.miss(path(), occasion.author, error);
    }
  }

  /** A source that hangs sets aside one of these steps, and none is taken twice. */
  private keepBefore(find: () => OldContent | undefined, destroy: () => Later<void>): Later<void> {
    return after(resumable(find), (content) => {
      if (!content) return destroy();
      const open = [content.bytes];
      // A network filesystem shows a file that is replaced while it is open under a name such as .nfs0001.
      const close = () => open.splice(0).forEach(closeSoon);
      return ensuring(() => this.versions.keepBefore(content, () => (close(), destroy())), close);
    });
  }
}
