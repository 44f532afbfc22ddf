import type { Stage } from '../rewrite/stage.js';
import type { Span, Trail } from '../rewrite/trail.js';
import { FileLocks, type Io } from '../sharing/file-locks.js';
import { ShareTable } from '../sharing/share-table.js';
import { ensuring, Turns } from '../vfs/later.js';
import type { Later, Node } from '../vfs/types.js';
import type { FileHandle } from './file-handle.js';
import type { Inode } from './inode.js';
import type { Source } from './source.js';

/** All that is known about a regular file while it is in use. It outlives the swaps of its rewrites. */
export class LiveFile {
  readonly source: Source;
  readonly shares: ShareTable;
  readonly handles = new Set<FileHandle>();
  /** Rewrites that are open, whether or not they have been published by an fsync. */
  readonly stages = new Set<Stage>();
  /** Places in the file that must keep their meaning when its content is replaced. */
  readonly trails = new Set<Trail>();
  readonly spans = new Set<Span>();
  /** The node of the last commit in line. Lookups give it, so that they never have to wait. */
  incoming?: Node;
  /** Set while a change needs the end of the file to hold still. */
  appendsPaused?: Promise<void>;
  lockState?: FileLocks;
  private readonly turns = new Turns();
  private holds = 0;

  private constructor(readonly inode: Inode) {
    this.source = inode.source;
    this.shares = new ShareTable(this.source.shareStats, () => inode.path());
  }

  /** Keeps the file's state alive for the duration of `job`. */
  static using<T>(inode: Inode, job: (file: LiveFile) => Later<T>): Later<T> {
    const file = inode.live ?? new LiveFile(inode);
    file.hold();
    return ensuring(
      () => job(file),
      () => file.letGo(),
    );
  }

  hold(): void {
    if (this.holds++ > 0) return;
    this.inode.live = this;
    this.source.files.add(this);
  }

  letGo(): void {
    if (--this.holds > 0) return;
    this.inode.live = undefined;
    this.source.files.delete(this);
  }

  get locks(): FileLocks {
    return (this.lockState ??= new FileLocks(this.source.lockContext, (flags) =>
      this.source.openAsServer(this.inode, flags),
    ));
  }

  get busy(): boolean {
    return this.turns.busy;
  }

  /** True while a `close()` could change the content, so that the kernel may cache nothing about it. */
  get unsettled(): boolean {
    return this.busy || this.stages.size > 0 || this.spans.size > 0;
  }

  /** Runs `job` once the changes ahead of it are done, and before any that come later. */
  inTurn<T>(job: () => Later<T>): Later<T> {
    return LiveFile.using(this.inode, (file) => file.turns.run(job));
  }

  settled(): Later<void> {
    return this.busy ? this.inTurn(() => undefined) : undefined;
  }

  /** Only a job whose turn it is may call this. */
  async withAppendsPaused<T>(job: () => Promise<T>): Promise<T> {
    let resume!: () => void;
    this.appendsPaused = new Promise((resolve) => (resume = resolve));
    try {
      return await job();
    } finally {
      this.appendsPaused = undefined;
      resume();
    }
  }

  /** A descriptor of the current version, by which the file is reached when it has no name. */
  descriptor(): number | undefined {
    for (const handle of this.handles) if (handle.current) return handle.fd;
    for (const stage of this.stages) if (stage.pin.current) return stage.pin.fd;
    return undefined;
  }

  /** A handle that writes at offsets, which a change of the content would move under it. */
  writerInPlace(): FileHandle | undefined {
    for (const handle of this.handles) if (handle.role === 'writer') return handle;
    return undefined;
  }

  enforceLocks(io: Io): void {
    this.locks.enforce(io, () => this.inode.path());
  }

  /** Makes the kernel ask before it answers a `stat`. */
  expireAttr(): void {
    this.source.notifier.attrChanged(this.inode.node);
  }
}
