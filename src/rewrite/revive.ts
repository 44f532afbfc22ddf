/** Bringing back rewrites that were open, and those that were closed and not yet committed. */
import { RECOVERY_ORDER, type FileRevival } from '../files/revive.js';
import { TrackedRange } from '../files/tracked-range.js';
import type { Claim } from '../sharing/share-table.js';
import { checkpoint } from '../vfs/checkpoint.js';
import type { RecordOf } from '../vfs/revival.js';
import { CommitEffect } from './commit-effect.js';
import { PartialChange } from './partial-change.js';
import type { Rewrites } from './rewrites.js';
import { StageHandle } from './stage-handle.js';
import { Stage } from './stage.js';
import { VisibleStage } from './visible-stage.js';

export function reviveStageHandle<T extends StageHandle>(
  files: FileRevival,
  [, stage, flags, claim, mandatory, io, onRelease]: RecordOf<StageHandle>,
  Kind: new (stage: Stage, flags: number, claim: Claim) => T,
): T {
  const handle = new Kind(stage, flags, files.hold(stage.file, claim));
  Object.assign(handle, { mandatory, io, onRelease });
  return handle;
}

export function reviveRewrites(files: FileRevival, rewrites: Rewrites): void {
  const { revival } = files;

  revival.define<Stage>('stage', ([, inode, facts]) => {
    const file = files.file(inode);
    const [scratch, base] = [revival.descriptor(facts.scratch.fd), revival.descriptor(facts.base.fd)];
    const earlier = {
      ...facts,
      scratch: { ...facts.scratch, fd: scratch },
      base: { ...facts.base, fd: base, current: files.isCurrent(inode, base) },
      descriptor: (number: number) => revival.descriptor(number),
    };
    const stage = new (facts.protects ? Stage : VisibleStage)(
      rewrites,
      file,
      facts.stat,
      facts.opener,
      facts.inPlace,
      earlier,
    );
    if (stage.published) files.mayBeUnsynced(inode);
    revival.recover(RECOVERY_ORDER.stages, () => stage.recover());
    revival.resume(facts.closed?.at ?? 0, () => stage.resume());
    return stage;
  });

  revival.define<StageHandle>('stage handle', (record) => reviveStageHandle(files, record, StageHandle));

  revival.define<TrackedRange>('range', ([, facts]) => Object.assign(new TrackedRange(0, 0), facts));
  revival.define<CommitEffect>('commit', ([, inode, facts, plan]) => {
    const fd = revival.descriptor(facts.fd);
    if (facts.owner instanceof PartialChange) revival.resume(0, () => checkpoint.close(fd));
    return new CommitEffect(rewrites, files.file(inode), { ...facts, fd }, plan);
  });

  revival.define<PartialChange>('partial change', (record) => {
    const change = PartialChange.revived(rewrites, files.file(record[1]), record);
    if (!change.over) files.hold(change.file, change.claim);
    revival.resume(0, () => (change.adopted && !change.applied) || change.end());
    return change;
  });
}
