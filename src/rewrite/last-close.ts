/**
 * A commit normally starts at RELEASE, after `close()` has returned, and whatever comes next waits for it.
 * But a write that the kernel makes by itself cannot be made to wait, and the commit would erase it.
 * So while such a writer is there, each close asks whether it was the last, and if so commits at once.
 */
import { helper } from '../sys/linux/helper.js';
import { within } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import type { Stage } from './stage.js';

const ASK_MS = 5000;
const closes = new WeakMap<Stage, Caller>();

export function commitIfLastClose(stage: Stage, closer: Caller): Later<void> {
  const { file } = stage;
  const racesAWriter = () => [...file.handles].some(({ role, passthrough }) => role === 'writer' && passthrough);
  if (stage.state.kind !== 'staged' || stage.handles > 1 || closer.pid === 0 || !racesAWriter()) return undefined;
  closes.set(stage, closer);
  const { ino } = file.source.attrOf(file.source.disk.ref(stage.fd).stat());
  const asked = helper.run('isOpenForWriting', stage.rewrites.mountpoint, String(ino), [closer.pid, stage.pid]);
  return Promise.resolve(within(ASK_MS, asked, () => undefined)).then((open) =>
    // A later close may have passed the descriptor to a process that was not there to be asked.
    open === false && closes.get(stage) === closer ? stage.commitIfFinished() : undefined,
  );
}
