/** Picks the policy for each open of a regular file. */
import { closeSync } from 'node:fs';
import { admit, type OpenOptions } from '../files/admit.js';
import type { BaseHandle } from '../files/base-handle.js';
import { FileHandle } from '../files/file-handle.js';
import { truncateInPlace } from '../files/truncate.js';
import { newReader } from '../rewrite/readers.js';
import { StageHandle } from '../rewrite/stage-handle.js';
import { Stage } from '../rewrite/stage.js';
import { VisibleStage } from '../rewrite/visible-stage.js';
import type { Inode } from '../source/inode.js';
import { appends, truncates, writes } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import type { Policies } from './source-node.js';

export function openFile(
  { files, rewrites }: Policies,
  inode: Inode,
  flags: number,
  caller: Caller,
  options: OpenOptions,
): Later<BaseHandle> {
  return admit<BaseHandle>(files, inode, flags, caller, options, (opened, stat) => {
    const { file, fd } = opened;
    if (!writes(flags)) return newReader(rewrites, opened);
    if (!truncates(flags)) return new FileHandle(opened);
    file.enforceLocks({ type: 'write', offset: 0 });
    if (appends(flags) || stat.nlink === 0 || !files.rules.isStaged(inode))
      return after(truncateInPlace(file, fd, 0, caller, 'open'), () => new FileHandle(opened));
    const stage = new (stat.size === 0 ? VisibleStage : Stage)(rewrites, file, stat, caller);
    stage.byName = true;
    const handle = new StageHandle(stage, flags, opened.claim);
    closeSync(fd);
    return handle;
  });
}
