import type { Author } from '../change/change.js';
import { liveOf, type LiveFile, type LiveFiles } from '../files/live-file.js';
import type { Inode } from '../source/inode.js';
import { FsError } from '../vfs/errors.js';
import type { Node } from '../vfs/types.js';
import type { Journal } from './journal.js';
import type { Stage } from './stage.js';

export type DiscardReason = 'killed' | 'failed' | 'unlinked' | 'abandoned';

const WORDS = { killed: 'was killed', failed: 'failed', unlinked: 'was deleted', abandoned: 'was never finished' };

/** What the rewrites of one mount share. */
export class Rewrites {
  readonly commits = { swap: 0, copy: 0 };
  readonly discards: Record<DiscardReason, number> = { killed: 0, failed: 0, unlinked: 0, abandoned: 0 };
  carriedBytes = 0;
  /** The rewrites that are open, oldest first, whether or not an fsync has published them. */
  readonly open = new Map<LiveFile, readonly Stage[]>();

  constructor(
    readonly files: LiveFiles,
    readonly journal: Journal,
    readonly mountpoint: string,
  ) {}

  of(file: LiveFile | undefined): readonly Stage[] {
    return (file && this.open.get(file)) ?? [];
  }

  /** The rewrite that a node will be the result of. */
  becoming(inode: Inode, node: Node): Stage | undefined {
    return this.of(liveOf(inode)).find(
      (stage) => stage.node === node && 'node' in stage.state && stage.state.node === node,
    );
  }

  /** Counts a change that is given up, and offers its `content` to whoever keeps such output. */
  discard(
    file: LiveFile,
    author: Author,
    reason: DiscardReason,
    outcome: string,
    cause?: unknown,
    content?: number | Buffer,
  ): void {
    this.discards[reason]++;
    const keeps = content !== undefined && reason !== 'unlinked';
    const where = keeps ? this.files.ask((policy) => policy.discarded?.({ file, author, reason, content })) : undefined;
    if (where !== undefined)
      file.gaveUp(author, `${outcome} (${where})`, cause ?? new FsError('EIO', `it ${WORDS[reason]}`));
    else if (cause !== undefined) file.gaveUp(author, outcome, cause);
  }

  add(stage: Stage): void {
    // A later server meets them in any order.
    const stages = [...this.of(stage.file), stage].sort((a, b) => a.since - b.since);
    this.open.set(stage.file, stages);
  }

  remove(stage: Stage): void {
    const rest = this.of(stage.file).filter((other) => other !== stage);
    if (rest.length > 0) this.open.set(stage.file, rest);
    else this.open.delete(stage.file);
  }
}
