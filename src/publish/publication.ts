import { constants } from 'node:fs';
import type { Publisher } from '../metrics/catalog.js';
import { MetricError, type Family } from '../metrics/model.js';
import { Changes } from '../stats/changes.js';
import type { MemoryFile } from '../stats/snapshot-handle.js';
import type { Actor } from '../vfs/activity.js';
import { now, withSize } from '../vfs/attr.js';
import { fail, Refusal } from '../vfs/errors.js';
import { reads, writes } from '../vfs/flags.js';
import { joinPath, spell } from '../vfs/names.js';
import { permits } from '../vfs/permissions.js';
import { CACHE_NOTHING, type Attr, type AttrChange, type Caller, type Handle, type Later } from '../vfs/types.js';
import type { Board } from './board.js';
import type { PublicationFolder } from './folder.js';
import { isTemporary } from './naming.js';
import { changeAttr } from './owned.js';

/** A file that a publisher made. It is *blank* from its creation until its first writer has finished. */
export abstract class Publication implements MemoryFile, Publisher {
  readonly caching = CACHE_NOTHING;
  readonly changes = new Changes();
  blank = true;
  writers = 0;
  private state: 'present' | 'expired' | 'removed' = 'present';
  private expiry?: NodeJS.Timeout;
  private counted = 0;
  protected families: readonly Family[] = [];

  constructor(
    readonly board: Board,
    public folder: PublicationFolder,
    public name: string,
    protected readonly attr: Attr,
  ) {}

  /** How large it is, and how much memory it holds. */
  protected abstract get size(): number;
  protected get memory(): number {
    return this.size;
  }

  protected abstract openHandle(flags: number, caller: Caller): Later<Handle>;
  protected abstract truncate(size: number, caller: Caller): void;
  /** What it would export at `path`, relative to its top folder. Throws a MetricError to refuse. */
  protected abstract familiesAt(path: string, actor: Actor): readonly Family[];

  /** Where it is in the stats tree. */
  get location(): string {
    return joinPath(this.folder.location, this.name);
  }

  get present(): boolean {
    return this.state === 'present';
  }

  path(): string {
    return this.board.shown(this.location);
  }

  label(): string {
    return spell(this.location);
  }

  getattr(): Attr {
    return withSize(this.attr, this.size);
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (!permits(this.attr, (reads(flags) ? constants.R_OK : 0) | (writes(flags) ? constants.W_OK : 0), caller))
      fail('EACCES');
    // It was replaced or removed since the kernel looked. A reader may as well have come a moment earlier.
    if (!this.present && writes(flags))
      return (this.folder.children.get(this.name) as Publication | undefined)?.open(flags, caller) ?? fail('ESTALE');
    if (this.blank && !writes(flags)) fail('ENOENT');
    return this.openHandle(flags, caller);
  }

  /** The open that creates it is allowed whatever its mode. */
  created(flags: number, caller: Caller): Later<Handle> {
    return this.openHandle(flags, caller);
  }

  setattr(change: AttrChange, caller: Caller, handle?: Handle & { resize?(size: number): void }): void {
    const { size, atime, mtime } = change;
    if (
      !handle &&
      (size ?? atime ?? mtime) !== undefined &&
      caller.uid !== this.attr.uid &&
      !permits(this.attr, constants.W_OK, caller)
    )
      fail('EACCES');
    if (size !== undefined) return handle?.resize ? handle.resize(size) : this.truncate(size, caller);
    // `touch` is a sign of life.
    if (mtime === 'now' && !this.blank) this.updated(this.families, false);
    changeAttr(this.attr, change, caller);
  }

  /** Gives it a new name, in place of `replaced`, or throws and changes nothing. */
  move(folder: PublicationFolder, name: string, replaced: Publication | undefined, caller: Caller): void {
    const location = joinPath(folder.location, name);
    const families = this.blank
      ? []
      : this.refusing(location, () => this.checked((path) => this.familiesAt(path, caller), location, replaced));
    replaced?.remove();
    this.board.refused.delete(this.label());
    this.folder.set(this.name, undefined);
    [this.folder, this.name] = [folder, name];
    folder.set(name, this);
    if (!this.blank) this.updated(families, false);
  }

  remove(state: 'expired' | 'removed' = 'removed'): void {
    if (!this.present) return;
    this.state = state;
    clearTimeout(this.expiry);
    this.folder.set(this.name, undefined);
    this.board.withdraw(this);
    this.board.files--;
    this.board.bytes -= this.counted;
    this.counted = 0;
    if (!this.blank) this.board.refused.delete(this.label());
    this.changes.announce();
  }

  /** A writer has gone. If none ever finished, neither is the file. */
  writerLeft(): void {
    if (--this.writers === 0 && this.blank) this.remove();
  }

  /** A writer that kept the file open past its expiry brings it back. */
  protected revive(): void {
    if (this.state !== 'expired' || this.folder.children.has(this.name) || this.folder.gone) return;
    this.board.countFile(this.location);
    this.folder.set(this.name, this);
    this.state = 'present';
  }

  /** What `make` gives for a path under the top folder, once it is known to clash with nothing. */
  protected checked(
    make: (path: string) => readonly Family[],
    location = this.location,
    replaced?: Publication,
  ): readonly Family[] {
    const families = isTemporary(location) || !this.present ? [] : make(location.slice(location.indexOf('/') + 1));
    this.board.check(families, replaced ? [this, replaced] : [this]);
    return families;
  }

  protected refusing<T>(location: string, action: () => T): T {
    try {
      return action();
    } catch (error) {
      throw error instanceof MetricError ? this.board.refuse(location, error) : error;
    }
  }

  /** For what is kept although it makes no series: the reason goes to `self/errors`, and the write succeeds. */
  protected unlessUnfit(actor: Actor | undefined, make: () => Family): Family[] {
    try {
      return [make()];
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      if (actor)
        this.board.activity.failed(
          new Refusal('EINVAL', this.path(), `kept, but not exported: ${error.message}`),
          actor,
        );
      return [];
    }
  }

  protected updated(families: readonly Family[], changed = true): void {
    [this.families, this.blank] = [families, false];
    if (changed) this.attr.mtime = this.attr.ctime = now();
    if (changed) this.changes.announce();
    if (!this.present) return;
    this.board.bytes += this.memory - this.counted;
    this.counted = this.memory;
    this.board.refused.delete(this.label());
    if (isTemporary(this.location)) this.board.withdraw(this);
    else this.board.export(this, families, this.ownFamilies());
    clearTimeout(this.expiry);
    const lifetime = this.board.expiry.find(this.location);
    if (lifetime) this.expiry = setTimeout(() => this.remove('expired'), lifetime).unref();
  }

  /** Metrics of livefs's own about it, besides its update time. */
  protected ownFamilies(): Family[] {
    return [];
  }
}
