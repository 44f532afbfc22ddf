/** All versions of a mount's files, wherever they are. No failure in here reaches a program: it is counted and logged. */
import type { Source } from '../source/source.js';
import type { Stat } from '../sys/disk.js';
import { resumable, runDetached, Stall } from '../sys/guard/section.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { codeOf, messageOf } from '../vfs/errors.js';
import { GlobRules } from '../vfs/globs.js';
import { after, recovering, undoing } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { Archive } from './archive.js';
import type { DropReason } from './bounds.js';
import { NoRoom, type Content, type MissReason } from './content.js';
import { HeldOutputs } from './held-outputs.js';
import { withoutBackupSuffix } from './saves.js';
import type { Version } from './version.js';

export interface HistorySettings {
  readonly history?: number;
  readonly historyFor: number;
  readonly historyVersions: number;
  readonly historySkip: readonly string[];
  readonly readOnly: boolean;
}

/** The same failure for the same file is logged once in this time. */
const REPEAT_MS = 10_000;

const addTo = (archive: Archive, content: Content) => resumable(() => archive.add(content));

export class Versions {
  /** Missing where history is off. */
  readonly archive?: Archive;
  readonly held: HeldOutputs;
  readonly made = { overwritten: 0, unfinished: 0 };
  readonly missed: Record<MissReason, number> = { too_large: 0, disk_low: 0, failed: 0 };
  readonly dropped: Record<DropReason, number> = { size: 0, age: 0, versions: 0, disk_low: 0 };
  private readonly skipped: GlobRules<boolean>;
  /** Copies that no request waits for. */
  private readonly pending = new Map<Promise<unknown>, Content>();
  private lastLogged = { what: '', at: 0 };

  constructor(
    source: Source,
    settings: HistorySettings,
    private readonly activity: Activity,
  ) {
    const limits = { bytes: settings.history ?? 0, ageMs: settings.historyFor, versions: settings.historyVersions };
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
    return after(added, (entry) => {
      if (!entry) return destroy();
      return after(
        undoing(destroy, () => this.follow(() => archive?.retract(entry))),
        () => (this.made.overwritten++, this.follow(() => archive?.confirm(entry))),
      );
    });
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
      (error) => (this.miss(content.path(), content.facts, error), false),
    );
    if (!(kept instanceof Promise)) return (done(), kept);
    this.pending.set(kept, content);
    void kept.finally(() => (this.pending.delete(kept), done()));
    return true;
  }

  /** Waits for the copies that are on their way into a file's history. */
  settled(path: string): Later<unknown> {
    const coming = [...this.pending].filter(([, content]) => content.path() === path).map(([copy]) => copy);
    return coming.length > 0 ? Promise.all(coming) : undefined;
  }

  /** The newest comes first. `file` is what has the name now. */
  of(path: string, file: Stat): Version[] {
    if (this.skips(path)) return [];
    return [...(this.archive?.versionsOf(path, file) ?? []), ...this.held.of(path)].sort((a, b) => b.time - a.time);
  }

  forget(path: string): void {
    this.held.forget(path);
    this.follow(() => this.archive?.forget(path));
  }

  move(from: string, to: string): void {
    this.held.move(from, to);
    this.follow(() => this.archive?.move(from, to));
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
