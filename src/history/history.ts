/** Hears of every change in the source, and decides what it means for the versions. */
import fs from 'node:fs';
import type { Next } from '../change/apply.js';
import { overwrittenBy, type Change, type RenameChange } from '../change/change.js';
import type { LiveFile, LiveFiles } from '../files/live-file.js';
import type { Discard, FilePolicy } from '../files/policy.js';
import { statAtAsync } from '../source/async-calls.js';
import { closing, closingOnFailure } from '../source/closing.js';
import { pathOf, type Inode, type Link } from '../source/inode.js';
import { closedFolders, distinct, permissionsOf, type Permissions } from '../source/permissions.js';
import { reopenAsOwner, statAt } from '../source/source.js';
import { pinSection, resumable, Stall } from '../sys/guard/section.js';
import { closeSoon } from '../sys/io.js';
import { duplicate } from '../sys/linux/descriptors.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { now } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { after, ensuring } from '../vfs/later.js';
import { spell } from '../vfs/names.js';
import { RENAME_EXCHANGE, type Later } from '../vfs/types.js';
import { factsOf, openQuietly, type Content, type Occasion } from './content.js';
import { isBackupOf, Saves, type PendingSave } from './saves.js';
import { nextTime } from './version.js';
import type { Versions } from './versions.js';

const MOST_NAMES = 3;

type OldContent = Content & { readonly bytes: number };

/** The kernel does not say by which of a file's names it was opened, so those that were last used all get the version. */
const namesOf = (inode: Inode): Link[] =>
  inode.links.length === 1
    ? [...inode.links]
    : inode.links.slice(0, MOST_NAMES).filter((link) => inode.source.leadsTo(link, inode));

/** Whether nobody, through the mount or behind it, can still write to a file that is about to lose its name. */
const isUnused = (file: LiveFile, fd: number) =>
  file.handles.size === 0 && !file.unsettled && isOpenForWriting(fd) === false;

export class History implements FilePolicy {
  readonly saves = new Saves();
  /** A commit comes after its writer's close, and a script may have opened up the folder by then. */
  private readonly closedAtClose = new WeakMap<LiveFile, Permissions[]>();

  constructor(
    private readonly files: LiveFiles,
    readonly versions: Versions,
  ) {}

  queued(file: LiveFile): void {
    const parent = this.versions.archive && file.inode.links[0]?.parent;
    const earlier = (file.busy ? this.closedAtClose.get(file) : undefined) ?? [];
    const look = () =>
      parent && this.closedAtClose.set(file, distinct([...earlier, ...(attempt(() => closedFolders(parent)) ?? [])]));
    void resumable(look);
  }

  preserve(change: Change, next: Next): Later<void> {
    if (change.kind === 'remove' && change.file)
      return this.files.using(change.file, (file) => this.unlinking(file, change.link, next));
    const inode = this.versions.archive && overwrittenBy(change);
    if (!inode || inode.paths().some(this.versions.skips)) return next();
    if (change.kind === 'rename' && this.isKeptBackup(change)) return next();
    return this.files.using(inode, (file) => this.overwriting(file, change, next));
  }

  tell(change: Change): void {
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
    } else this.versions.move(pathOf(from), pathOf(to));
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
    const event = 'cause' in change && change.cause !== 'insert' ? change.cause : 'rename';
    // A swap moves the file's writers to the new inode.
    const isFinal = (fd: number) =>
      change.kind === 'rename' ? isUnused(file, fd) : change.kind === 'replace' && !change.inPlace;
    const closed = change.kind === 'replace' ? this.closedAtClose.get(file) : [];
    const keeping = (destroy: () => Later<void>, link: Link) => () =>
      this.keepBefore(() => this.contentOf(file, link, { event, author, links: [link], closed }, isFinal), destroy);
    return after(change.kind === 'rename' ? [change.to] : resumable(() => namesOf(file.inode)), (links) =>
      links.reduce(keeping, () => next())(),
    );
  }

  private unlinking(file: LiveFile, link: Link, next: Next): Later<void> {
    const { versions } = this;
    const save = this.saves.leaving(file.inode, link);
    const remove = () =>
      after(versions.settled(pathOf(link)), () => after(next(), () => versions.forget(pathOf(link))));
    if (!save) return remove();
    pinSection();
    return after(statAtAsync(save.from), (successor) =>
      isFile(successor?.mode ?? 0) ? this.keepBefore(() => this.saved(file, save), next) : remove(),
    );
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
    const versions = backup && this.versions.guard(() => this.versions.of(pathOf(original), backup));
    return versions?.some(({ facts }) => facts.size === backup?.size && facts.mtime === String(backup.mtime)) ?? false;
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
    this.versions.move(pathOf(to), pathOf(from));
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
        if (stat.size === 0 || stat.nlink === 0) return void closeSoon(fd);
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
