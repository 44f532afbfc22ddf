/** What those who open a file for reading during its rewrite get. */
import type { LiveFile } from '../passthrough/live-file.js';
import { READ } from '../sharing/modes.js';
import type { Claim } from '../sharing/share-table.js';
import { lineage, processOf } from '../sys/process.js';
import type { Stage } from './stage.js';

const staged = (file: LiveFile) => [...file.stages].filter((stage) => !stage.published && stage.isOpen);

/** The rewrite that a reader is feeding: its own thread's, its process's, or its nearest ancestor's. */
function fedBy(stages: Stage[], thread: number): Stage | undefined {
  const own = thread === 0 ? undefined : stages.findLast((stage) => stage.pid === thread);
  if (own) return own;
  const byProcess = new Map(stages.map((stage) => [processOf(stage.pid), stage]));
  return byProcess.get(lineage(thread).find((pid) => byProcess.has(pid)) ?? -1);
}

/**
 * Where a new reader must stop so that it sees no byte that a commit will carry: `grep -v x f > f`
 * would otherwise double them. With `fd`, it must also read that earlier version.
 */
export function freezeFor(file: LiveFile, thread: number): { size: number; fd?: number } | undefined {
  if (file.stages.size === 0) return undefined;
  const stages = staged(file);
  const [first] = stages;
  if (!first) return undefined;
  const stage = stages.length === 1 && first.trail.spooled === 0 ? first : fedBy(stages, thread);
  if (!stage) return { size: Math.min(...stages.map(({ trail }) => trail.offset)) };
  // Another rewrite has since folded appends into its content that this one is going to carry.
  if (stage.trail.spooled > 0 && !stage.pin.current) return { size: stage.pin.size, fd: stage.pin.fd };
  return { size: stage.trail.offset };
}

/** Under a share mode, `sort f > f` cannot read f. Its empty output must not replace the file. */
export function noteRefusedReader(file: LiveFile, claim: Claim): void {
  if (!(claim.access & READ)) return;
  for (const span of file.spans) span.starved = true;
  const stage = file.stages.size > 0 ? fedBy(staged(file), claim.pid) : undefined;
  if (stage) stage.starved = true;
}
