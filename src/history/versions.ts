/** All versions of a mount's files, wherever they are. No failure in here reaches a program: it is counted and logged. */
import { constants } from 'node:fs';
import { closing } from '../source/closing.js';
import type { Inode } from '../source/inode.js';
import type { Source } from '../source/source.js';
import { isAtOrBelow } from '../sys/covered.js';
import { using, type Stat } from '../sys/disk.js';
import { resumable, runDetached, Stall } from '../sys/guard/section.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { attempt, codeOf, messageOf } from '../vfs/errors.js';
import { isFile } from '../vfs/flags.js';
import { GlobRules } from '../vfs/globs.js';
import { after, recovering, resuming, undoing } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { Archive, SMALL, type Staying } from './archive.js';
import type { DropReason } from './bounds.js';
import { startAlike } from './checksum.js';
import { NoRoom, O_NOATIME, type Content, type MissReason } from './content.js';
import { HeldOutputs } from './held-outputs.js';
import { withoutBackupSuffix } from './saves.js';
import { bytesBehind, withBytes } from './stored-version.js';
import { hasContent, type Entry, type Version } from './version.js';

export interface HistorySettings {
  readonly history?: number;
  readonly historyFor: number;
  readonly historyDeleted?: number;
  readonly historyInPlace?: number;
  readonly historyVersions: number;
  readonly historySkip: readonly string[];
  readonly readOnly: boolean;
}

/** The same failure for the same file is logged once in this time. */
const REPEAT_MS = 10_000;
const LARGEST_IN_PLACE = 32 << 20;

/** Empty content makes no version. Its mark tells an undo to an earlier time that the file was there. */
const addTo = (archive: Archive, content: Content): Later<Entry> =>
  resumable(() =>
    content.facts.size > 0
      ? archive.add(content)
      : archive.addToTrash(content.path(), content.time, 'empty', content.facts),
  );

export const isUnder = (path: string, folder: string): boolean => folder === '' || isAtOrBelow(path, folder);

export class Versions {
  /** Missing where history is off. */
  readonly archive?: Archive;
  readonly held: HeldOutputs;
  readonly made = { overwritten: 0, deleted: 0, unfinished: 0 };
  readonly keepsDeleted: boolean;
  readonly largestInPlace: number;
  /** Has what is known of the files that are being written, among those that `covers` names, put in the store. */
  catchUp?: (covers: (path: string) => boolean) => void;
  readonly missed: Record<MissReason, number> = { too_large: 0, disk_low: 0, failed: 0 };
  readonly dropped: Record<DropReason, number> = { size: 0, age: 0, versions: 0, disk_low: 0 };
  private readonly skipped: GlobRules<boolean>;
  /** Work on a file's versions that no request waits for. */
  private readonly pending = new Map<Promise<unknown>, Pick<Content, 'path'>>();
  /** The last large version that was compared with its file. */
  private compared = { what: '', alike: false };
  private lastLogged = { what: '', at: 0 };

  constructor(
    private readonly source: Source,
    settings: HistorySettings,
    private readonly activity: Activity,
  ) {
    const {
      history: bytes = 0,
      historyFor: ageMs,
      historyDeleted: deletedMs = 0,
      historyVersions: versions,
    } = settings;
    const limits = { bytes, ageMs, deletedMs, versions };
    this.keepsDeleted = bytes > 0 && deletedMs > 0;
    this.largestInPlace = settings.historyInPlace ?? LARGEST_IN_PLACE;
    const dropped = (reason: DropReason) => void this.dropped[reason]++;
    this.skipped = GlobRules.switches(settings.historySkip);
    this.held = new HeldOutputs(source.disk, limits, dropped);
    const failed = (error: unknown) => this.warn('history could not be tidied', error);
    if (limits.bytes > 0)
      this.archive = new Archive(source, limits, !settings.readOnly, { skips: this.skips, dropped, failed });
  }

  /** An editor's backup of a secret is a secret. */
  readonly skips = (path: string): boolean =>
    !this.skipped.empty && (this.skipped.find(path) ?? this.skipped.find(withoutBackupSuffix(path)) ?? false);

  /** A store that the user must repair stops the mount. A disk that is full for now does not. */
  start(): void {
    try {
      this.archive?.start();
    } catch (error) {
      if (codeOf(error))
        return this.warn('no versions are kept until .livefs/history can be made in the source', error);
      this.archive?.stop();
      throw new Error(`cannot keep history: ${messageOf(error)}, or give --history 0`);
    }
  }

  async finish(): Promise<void> {
    this.catchUp?.(() => true);
    await Promise.all(this.pending.keys());
    this.archive?.stop();
    this.held.stop();
  }

  /** Keeps `content` if `destroy` succeeds. */
  keepBefore(content: Content, destroy: () => Later<void>): Later<void> {
    const { archive } = this;
    const added = recovering(
      () => archive && addTo(archive, content),
      (error) => this.miss(content.path(), content.facts, error),
    );
    return after(added, (entry) =>
      after(
        undoing(destroy, () => this.retract(entry)),
        () => (entry ? this.confirm(entry, 'overwritten') : this.mark(content)),
      ),
    );
  }

  confirm(entry: Entry | undefined, kind: keyof Versions['made']): void {
    if (entry && hasContent(entry)) this.made[kind]++;
    if (entry) this.follow(() => this.archive?.confirm(entry));
  }

  retract(entry: Entry | undefined): void {
    if (entry) this.follow(() => this.archive?.retract(entry));
  }

  /** Keeps content that nothing is waiting to destroy. Gives false if it is clear at once that it is not kept. */
  keep(content: Content, done: () => void): boolean {
    const { archive } = this;
    const { unfinished } = content.facts;
    const hold = (error?: unknown) => {
      if (!unfinished) throw error;
      this.held.add(content);
    };
    const store = () =>
      archive
        ? recovering(() => after(addTo(archive, content), (entry) => this.follow(() => archive.confirm(entry))), hold)
        : hold();
    const kept = recovering(
      () => after(store(), () => (this.made[unfinished ? 'unfinished' : 'overwritten']++, true)),
      (error) => (this.miss(content.path(), content.facts, error), this.mark(content), false),
    );
    if (!(kept instanceof Promise)) return (done(), kept);
    this.pending.set(kept, content);
    void kept.finally(() => (this.pending.delete(kept), done()));
    return true;
  }

  awaits(file: Inode, work: Later<void>): void {
    if (!(work instanceof Promise)) return;
    this.pending.set(work, file);
    void work.finally(() => this.pending.delete(work));
  }

  /** Waits for what is on its way into the history of a file, or of the files in a folder. */
  settled(path: string): Later<unknown> {
    const covers = (each: string) => isUnder(each, path);
    this.catchUp?.(covers);
    const coming = [...this.pending].filter(([, file]) => covers(file.path())).map(([work]) => work);
    return coming.length > 0 ? Promise.all(coming) : undefined;
  }

  /** The same for a reader, who must also find what other mounts and earlier ones have put in the trash. */
  upToDate(path: string): Later<unknown> {
    return after(this.archive?.trash.refresh(), () => this.settled(path));
  }

  /** Its versions and marks. The newest comes first. `file` is what has the name now. */
  all(path: string, file?: Stat): Version[] {
    if (this.skips(path)) return [];
    return [...(this.archive?.versionsOf(path, file) ?? []), ...this.held.of(path)].sort((a, b) => b.time - a.time);
  }

  /** The same without the newest versions, as far as they are only what the file has now. */
  of(path: string, file?: Stat): Later<Version[]> {
    const without = (versions: Version[]): Later<Version[]> => {
      const newest = versions.find(({ facts, kind }) => !facts.unfinished && kind !== 'empty');
      return after(newest && file && this.isContentOf(path, file, newest), (is) =>
        is ? resuming(undefined, () => without(versions.filter((each) => each !== newest))) : versions,
      );
    };
    return without(this.all(path, file));
  }

  /** Whether the regular file that `file` describes has the content of a version. */
  isContentOf(path: string, file: Stat, version: Version): Later<boolean> {
    const { source } = this;
    const { size } = version.facts;
    if (version.kind !== 'file' || !isFile(file.mode) || file.size !== size) return false;
    const what = `${path} ${version.time} ${file.ino} ${file.ctime}`;
    if (size > SMALL && what === this.compared.what) return this.compared.alike;
    const reopen = (flags: number) =>
      source.at(source.root, (top) =>
        using(source.disk.reach(top, path), (ref) => ref.reopen(flags | constants.O_NONBLOCK)),
      );
    const compare = (fd: number) =>
      withBytes(version, (old) => startAlike(old, bytesBehind(source.disk, fd, 0, size), size));
    const alike = attempt(() => closing(attempt(() => reopen(O_NOATIME), ['EPERM']) ?? reopen(0), compare)) ?? false;
    return after(alike, (is) => (this.compared = { what, alike: is }).alike);
  }

  forget(path: string): void {
    this.held.forget(path);
    this.follow(() => this.archive?.forget(path));
  }

  move(from: string, to: string, leaves?: Staying): void {
    this.held.move(from, to);
    this.follow(() => this.archive?.move(from, to, leaves));
  }

  exchange(one: string, other: string): void {
    this.held.move(one, other, true);
    this.follow(() => this.archive?.exchange(one, other));
  }

  miss(path: string, actor: Actor, error: unknown): undefined {
    const full = codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
    const reason = error instanceof NoRoom ? error.reason : full ? 'disk_low' : 'failed';
    this.missed[reason]++;
    if (this.isNews(`${reason} ${path}`)) this.activity.gaveUp(path, actor, 'no version was kept', error);
    return undefined;
  }

  guard<T>(action: () => T): T | undefined {
    try {
      return action();
    } catch (error) {
      if (error instanceof Stall) throw error;
      this.missed.failed++;
      this.warn('history could not follow a change', error);
      return undefined;
    }
  }

  /** For a mark, whose own failure is no news. */
  quietly<T>(action: () => T): T | undefined {
    try {
      return action();
    } catch (error) {
      if (error instanceof Stall) throw error;
      return undefined;
    }
  }

  private mark(content: Content): void {
    const { facts, time } = content;
    if (facts.size > 0 && !facts.unfinished)
      runDetached(() => this.quietly(() => this.archive?.addMiss(content.path(), time, facts)));
  }

  /** Nobody waits for the store to follow a change. */
  private follow(change: () => void): void {
    runDetached(() => this.guard(change));
  }

  private warn(what: string, error: unknown): void {
    if (this.isNews(what))
      this.activity.log.warn({ err: codeOf(error) ? undefined : error }, `${what}: ${messageOf(error)}`);
  }

  private isNews(what: string): boolean {
    const at = performance.now();
    if (what === this.lastLogged.what && at - this.lastLogged.at < REPEAT_MS) return false;
    this.lastLogged = { what, at };
    return true;
  }
}
