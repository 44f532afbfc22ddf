import { constants } from 'node:fs';
import { Changes } from '../change/apply.js';
import type { Splice } from '../change/change.js';
import { FileLocks, type Io } from '../sharing/file-locks.js';
import type { LockContext } from '../sharing/lock-table.js';
import { ShareTable } from '../sharing/share-table.js';
import { WaitStats } from '../sharing/waits.js';
import type { Holder, Inode } from '../source/inode.js';
import type { Source } from '../source/source.js';
import { resumable, withoutPinning } from '../sys/guard/section.js';
import { closeSoon } from '../sys/io.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { without } from '../vfs/busy-tables.js';
import { attempt, codeOf } from '../vfs/errors.js';
import { ensuring, Turns } from '../vfs/later.js';
import type { Later, Node, Notifier } from '../vfs/types.js';
import type { FileHandle } from './file-handle.js';
import type { Descriptor, FileListener } from './listener.js';
import type { FilePolicy } from './policy.js';
import type { Rules } from './rules.js';
import { Tail } from './tail.js';

/** The files of one mount that are open or being committed, and what they share. */
export class LiveFiles {
  all = new Set<LiveFile>();
  readonly changes = new Changes<FilePolicy>();
  readonly shareStats = new WaitStats();
  readonly lockContext: LockContext = { stats: new WaitStats(), blocked: new Map() };
  /** Files whose copy-back failed half way. They stay shut until the next mount has finished it. */
  readonly damaged = new Set<Inode>();

  constructor(
    readonly rules: Rules,
    readonly activity: Activity,
    readonly notifier: Notifier,
  ) {}

  /** The first answer that a policy gives. */
  ask<T>(question: (policy: FilePolicy) => T | undefined): T | undefined {
    for (const policy of this.changes.policies) {
      const answer = question(policy);
      if (answer !== undefined) return answer;
    }
    return undefined;
  }

  /** Keeps the file's state alive for the duration of `job`. */
  using<T>(inode: Inode, job: (file: LiveFile) => Later<T>): Later<T> {
    const file = liveOf(inode) ?? new LiveFile(this, inode);
    file.hold();
    return ensuring(
      () => job(file),
      () => file.letGo(),
    );
  }
}

export const liveOf = ({ holder }: Inode): LiveFile | undefined => (holder instanceof LiveFile ? holder : undefined);

/** All that is known about a regular file while it is in use. It outlives the swaps of its rewrites. */
export class LiveFile implements Holder {
  readonly source: Source;
  readonly shares: ShareTable;
  readonly handles = new Set<FileHandle>();
  readonly listeners = new Set<FileListener>();
  /** How many of the handles are open for append. */
  appenders = 0;
  incoming?: Node;
  /** Set while a change needs the end of the file to hold still. */
  appendsPaused?: Promise<void>;
  lockState?: FileLocks;
  private readonly turns = new Turns();
  private holds = 0;
  private pins = 0;
  private pauses = 0;
  private resumeAppends?: () => void;
  /** The current version, once it may have no name, for those who have no descriptor of that. */
  private kept?: { readonly base: Descriptor };

  constructor(
    readonly files: LiveFiles,
    readonly inode: Inode,
  ) {
    this.source = inode.source;
    this.shares = new ShareTable(files.shareStats, () => inode.path());
    files.notifier.inUse?.(inode.node);
    for (const policy of files.changes.policies) policy.using?.(this);
  }

  hold(): void {
    if (this.holds++ > 0) return;
    this.inode.holder = this;
    this.files.all.add(this);
  }

  letGo(): void {
    if (--this.holds > 0) return;
    this.inode.holder = undefined;
    this.files.all = without(this.files.all, this);
    this.dropKept();
  }

  /** Keeps the file within reach of a caller who has found it, and is about to open it. */
  pin(): { release(): void } {
    this.hold();
    this.pins++;
    return { release: () => (this.pins--, this.letGo()) };
  }

  /** Call it in the file's turn, before a name of it goes. Whoever holds an earlier version may still lock it, say. */
  losingName(): void {
    const held = [...this.handles, ...[...this.listeners].map(({ base }) => base)];
    if (this.kept?.base.current || (this.pins === 0 && held.every((each) => each?.current ?? true))) return;
    const fd = attempt(() => this.open(constants.O_RDONLY));
    if (fd === undefined) return;
    this.dropKept();
    this.listeners.add((this.kept = { base: { fd, current: true } }));
  }

  get locks(): FileLocks {
    return (this.lockState ??= new FileLocks(this.files.lockContext, (flags) => this.open(flags), this.inode));
  }

  get busy(): boolean {
    return this.turns.busy;
  }

  get unsettled(): boolean {
    for (const listener of this.listeners) if (listener.unsettled) return true;
    return false;
  }

  /** Opens the current version for livefs's own work. */
  open(flags: number): number {
    return this.source.openAsServer(this.inode, flags);
  }

  /** For work without which the caller's own call still succeeds. `self/errors` then has the `outcome`. */
  openOrGiveUp(flags: number, actor: Actor, outcome: string): number | undefined {
    try {
      return this.open(flags);
    } catch (error) {
      if (!codeOf(error)) throw error;
      return void this.gaveUp(actor, outcome, error);
    }
  }

  /** Runs `job` once the changes ahead of it are done, and before any that come later. */
  inTurn<T>(job: () => Later<T>): Later<T> {
    return this.files.using(this.inode, (file) => file.turns.run(file.busy ? () => resumable(job) as Later<T> : job));
  }

  settled(): Later<void> {
    return this.busy ? this.inTurn(() => undefined) : undefined;
  }

  /** Appends go on once every job that has paused them is done. */
  withAppendsPaused<T>(job: () => Later<T>): Later<T> {
    if (this.pauses++ === 0)
      this.appendsPaused = withoutPinning(() => new Promise((resolve) => (this.resumeAppends = resolve)));
    return ensuring(job, () => {
      if (--this.pauses > 0) return;
      this.appendsPaused = undefined;
      this.resumeAppends?.();
    });
  }

  /** Lets the listeners save what `splice` will take from the file that `fd` reads. */
  async beforeSplice(fd: number, splice: Splice, except?: FileListener): Promise<void> {
    for (const listener of this.listeners) if (listener !== except) await listener.save?.(fd, splice);
  }

  descriptor(): number | undefined {
    for (const handle of this.handles) if (handle.current) return handle.fd;
    for (const { base } of this.listeners) if (base?.current) return base.fd;
    return undefined;
  }

  /** A handle that writes at offsets, which a change of the content would move under it. */
  writerInPlace(): FileHandle | undefined {
    for (const handle of this.handles) if (handle.role === 'writer') return handle;
    return undefined;
  }

  tailOf({ pid }: Actor): Tail | undefined {
    for (const listener of this.listeners) if (listener instanceof Tail && listener.pid === pid) return listener;
    return undefined;
  }

  get hasMandatoryLocks(): boolean {
    return this.files.rules.hasMandatoryLocks(this.inode);
  }

  enforceLocks(io: Io): void {
    if (this.hasMandatoryLocks) this.locks.enforce(io, () => this.inode.path());
  }

  /** Makes the kernel ask before it answers a `stat`. */
  expireAttr(node = this.inode.node): void {
    this.files.notifier.attrChanged(node);
  }

  gaveUp(actor: Actor, outcome: string, cause: unknown): void {
    this.files.activity.gaveUp(this.inode.path(), actor, outcome, cause);
  }

  private dropKept(): void {
    if (!this.kept) return;
    this.listeners.delete(this.kept);
    closeSoon(this.kept.base.fd);
    this.kept = undefined;
  }
}
