import { constants } from 'node:fs';
import type { MemoryNode } from '../stats/folder.js';
import { newAttr, withSize } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { interruptible } from '../vfs/later.js';
import { permits } from '../vfs/permissions.js';
import { CACHE_NOTHING, type Caller, type Handle } from '../vfs/types.js';

/** Under `self/`. It is not listed, so that `grep -r` cannot read it. */
export const RELOAD_FILE = '.reload';

/** Reading it from the start asks for a reload, and gives the outcome. */
export function reloadFile(path: string, reload: (caller: Caller) => Promise<string>): MemoryNode {
  const attr = withSize(newAttr(constants.S_IFREG | 0o400), 0);
  const open = (flags: number, caller: Caller): Handle => {
    if (writes(flags) || !permits(attr, constants.R_OK, caller)) fail('EACCES');
    return {
      node,
      io: 'direct',
      path: () => path,
      attr: () => attr,
      read: async (size, offset, { caller: reader }) =>
        Buffer.from(offset === 0 ? await interruptible(reload(reader), reader) : '').subarray(0, size),
      release: () => undefined,
      progress: () => true,
      resume: () => undefined,
    };
  };
  const node: MemoryNode = { caching: CACHE_NOTHING, getattr: () => attr, open };
  return node;
}
