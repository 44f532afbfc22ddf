/** Picks the policy for each open of a regular file. */
import { closeSync } from 'node:fs';
import { admit, type Admitted, type OpenOptions } from '../files/admit.js';
import type { BaseHandle } from '../files/base-handle.js';
import type { FileHandle } from '../files/file-handle.js';
import { newReader } from '../rewrite/readers.js';
import { StageHandle } from '../rewrite/stage-handle.js';
import { Stage } from '../rewrite/stage.js';
import { hasRoomToStage, VisibleStage } from '../rewrite/visible-stage.js';
import type { Inode } from '../source/inode.js';
import type { Stat } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import { after, recovering, undoing } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import type { Policies } from './source-node.js';

export function openFile(
  policies: Policies,
  inode: Inode,
  flags: number,
  caller: Caller,
  options: OpenOptions,
): Later<BaseHandle> {
  const { files, rewrites, carry } = policies;
  return admit<BaseHandle>(files, inode, flags, caller, options, (opened, stat) => {
    const { file, fd } = opened;
    if (!writes(flags))
      return newReader(rewrites, opened, (freeze) =>
        freeze ? carry.handle(opened, stat.size, freeze) : asFound(carry, opened, stat),
      );
    if (!truncates(flags)) return asFound(carry, opened, stat);
    file.enforceLocks({ type: 'write', offset: 0 });
    const inPlace = () =>
      after(carry.truncate(file, fd, 0, caller, 'open'), () =>
        resumable(() => carry.handle(opened, file.source.disk.ref(fd).stat().size)),
      );
    if (appends(flags) || stat.nlink === 0) return inPlace();
    if (files.rules.isStaged(inode))
      return staged(
        policies,
        opened,
        stat,
        caller,
        () => new (stat.size === 0 ? VisibleStage : Stage)(rewrites, file, stat, caller),
      );
    if (!carry.rewritesUnderAppenders(file, caller) || !hasRoomToStage(file, fd, stat.size)) return inPlace();
    // A crash between the truncation and the writes would take the appenders' earlier lines with it.
    const stage = () => new VisibleStage(rewrites, file, stat, caller, true);
    return recovering<BaseHandle>(() => staged(policies, opened, stat, caller, stage), inPlace);
  });
}

/** For an open that leaves the file as it is, and sees all of it. */
export function asFound(carry: Policies['carry'], opened: Admitted, stat: Stat): FileHandle {
  const handle = carry.handle(opened, stat.size);
  if (handle.file === opened.file) handle.saw(stat);
  return handle;
}

function staged(
  { carry }: Policies,
  opened: Admitted,
  { size }: Stat,
  caller: Caller,
  begin: () => Stage,
): Later<StageHandle> {
  return after(carry.earlierAppends(opened.file, size, caller), (earlier) =>
    after(
      undoing(
        () => resumable(begin),
        () => earlier?.end(0),
      ),
      (stage) => {
        [stage.byName, stage.earlier] = [true, earlier];
        const handle = new StageHandle(stage, opened.flags, opened.claim);
        handle.onRelease = carry.writing(opened);
        closeSync(opened.fd);
        return handle;
      },
    ),
  );
}
