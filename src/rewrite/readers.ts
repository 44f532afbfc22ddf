/** What those who open a file for reading during its rewrite get. */
import type { Admitted } from '../files/admit.js';
import { FileHandle, type Freeze } from '../files/file-handle.js';
import type { LiveFile } from '../files/live-file.js';
import { repoint } from '../sys/io.js';
import { lineage, processOf } from '../sys/process.js';
import type { Rewrites } from './rewrites.js';
import type { Stage } from './stage.js';

/** One with nothing to protect is published from its first write, and may be fed all the same. */
const staged = (stages: readonly Stage[]) =>
  stages.filter((stage) => stage.isOpen && !(stage.published && stage.protects));

/** The rewrite that a reader is feeding: its own thread's, its process's, or its nearest ancestor's. */
export function fedBy(stages: readonly Stage[], thread: number): Stage | undefined {
  const own = thread === 0 ? undefined : staged(stages).findLast((stage) => stage.pid === thread);
  if (own) return own;
  const byProcess = new Map(staged(stages).map((stage) => [processOf(stage.pid), stage]));
  return byProcess.get(lineage(thread).find((pid) => byProcess.has(pid)) ?? -1);
}

/**
 * Where a new reader must stop so that it sees no byte that a commit will carry: `grep -v x f > f`
 * would otherwise double them. With `fd`, it must also read that earlier version.
 */
export function freezeFor(all: readonly Stage[], thread: number): { size: number; fd?: number } | undefined {
  const stages = staged(all);
  const [first] = stages;
  if (!first) return undefined;
  const alone = stages.length === 1 && first.appends.spooled === 0 && first.protects;
  const stage = alone ? first : fedBy(stages, thread);
  // A reader who cannot be told from others may be feeding any of them.
  const offsets = stages.filter(({ protects }) => protects || thread === 0).map(({ appends }) => appends.offset);
  if (!stage) return offsets.length > 0 ? { size: Math.min(...offsets) } : undefined;
  // Another rewrite has since folded appends into its content that this one is going to carry.
  if (stage.appends.spooled > 0 && !stage.base.current) return { size: stage.base.size, fd: stage.base.fd };
  return { size: stage.appends.offset };
}

/** A handle that reads the file as its opener should see it, which during a rewrite is as it stood before. */
export function newReader(
  rewrites: Rewrites,
  opened: Admitted,
  make = (freeze?: Freeze) => new FileHandle(opened, freeze),
): FileHandle {
  const { file, claim, fd } = opened;
  const frozen = freezeFor(rewrites.of(file), claim.pid);
  const handle = make(frozen && { node: file.source.newVersion(file.inode), size: frozen.size });
  if (frozen?.fd !== undefined) {
    repoint(fd, frozen.fd);
    handle.current = false;
  }
  return handle;
}

/** With no commit to come, readers of the current version may see it grow again. */
export function thawReaders(file: LiveFile): void {
  for (const handle of file.handles) if (handle.current) handle.freezeAt(undefined);
}
