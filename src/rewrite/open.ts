/** Opening a regular file: in place, or as a rewrite that is staged. */
import { closeSync } from 'node:fs';
import { truncation } from '../change/change.js';
import { admit, type Admitted, type OpenOptions } from '../files/admit.js';
import type { BaseHandle, ReleaseListener } from '../files/base-handle.js';
import type { FileHandle, Freeze } from '../files/file-handle.js';
import type { LiveFile, LiveFiles } from '../files/live-file.js';
import type { Inode } from '../source/inode.js';
import type { Stat } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { sizeOf } from '../sys/io.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import { after, recovering, resuming, undoing } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import { newReader } from './readers.js';
import type { Rewrites } from './rewrites.js';
import { StageHandle } from './stage-handle.js';
import { Stage, type EarlierAppends } from './stage.js';
import { hasRoomToStage, VisibleStage } from './visible-stage.js';

/** Whoever keeps track of a file's appenders has a say in each open. */
export interface OpenPolicy {
  /** A handle on the file itself, which has `size` now. */
  handle(opened: Admitted, size: number, freeze?: Freeze): FileHandle;
  /** Gives whoever is to hear of a staged rewrite's last close. */
  writing(opened: Admitted): ReleaseListener | undefined;
  /** Whether a truncating open should be staged for a moment, although the file is rewritten in place. */
  rewritesUnderAppenders(file: LiveFile, caller: Caller): boolean;
  earlierAppends(file: LiveFile, size: number, caller: Caller): Later<EarlierAppends | undefined>;
}

/** What the nodes of one mount work with. */
export interface Policies {
  readonly files: LiveFiles;
  readonly rewrites: Rewrites;
  readonly opens: OpenPolicy;
}

export function openFile(
  policies: Policies,
  inode: Inode,
  flags: number,
  caller: Caller,
  options: OpenOptions,
): Later<BaseHandle> {
  const { files, rewrites, opens } = policies;
  return admit<BaseHandle>(files, inode, flags, caller, options, (opened, stat) => {
    const { file, fd } = opened;
    if (!writes(flags))
      return newReader(rewrites, opened, (freeze) =>
        freeze ? opens.handle(opened, stat.size, freeze) : asFound(opens, opened, stat),
      );
    // Only a writer that leaves the content in place has to wait, for a copy of that.
    const told = files.changes.apply({ kind: 'open', inode, author: caller, flags });
    if (!truncates(flags)) return resuming(told, () => asFound(opens, opened, stat));
    const inPlace = () =>
      resuming(files.changes.apply(truncation(inode, fd, 0, caller, 'open')), () => opens.handle(opened, sizeOf(fd)));
    if (appends(flags) || stat.nlink === 0) return inPlace();
    if (files.rules.isStaged(inode))
      return staged(
        policies,
        opened,
        stat,
        caller,
        () => new (stat.size === 0 ? VisibleStage : Stage)(rewrites, file, stat, caller),
      );
    if (!opens.rewritesUnderAppenders(file, caller) || !hasRoomToStage(file, fd, stat.size)) return inPlace();
    // A crash between the truncation and the writes would take the appenders' earlier lines with it.
    const stage = () => new VisibleStage(rewrites, file, stat, caller, true);
    return recovering<BaseHandle>(() => staged(policies, opened, stat, caller, stage), inPlace);
  });
}

/** For an open that leaves the file as it is, and sees all of it. */
export function asFound(opens: OpenPolicy, opened: Admitted, stat: Stat): FileHandle {
  const handle = opens.handle(opened, stat.size);
  if (handle.file === opened.file) handle.saw(stat);
  return handle;
}

function staged(
  { opens }: Policies,
  opened: Admitted,
  { size }: Stat,
  caller: Caller,
  begin: () => Stage,
): Later<StageHandle> {
  return after(opens.earlierAppends(opened.file, size, caller), (earlier) =>
    after(
      undoing(
        () => resumable(begin),
        () => earlier?.end(0),
      ),
      (stage) => {
        [stage.byName, stage.earlier] = [true, earlier];
        const handle = new StageHandle(stage, opened.flags, opened.claim);
        handle.onRelease = opens.writing(opened);
        closeSync(opened.fd);
        return handle;
      },
    ),
  );
}
