import { constants } from 'node:fs';
import { CAP, isCapable } from '../sys/capabilities.js';
import { fail } from './errors.js';
import { isFolder } from './flags.js';
import { after } from './later.js';
import type { Attr, Caller, Later, Node } from './types.js';

/** The classic owner, group and other check, for files that exist only in memory. */
export function permits(attr: Pick<Attr, 'mode' | 'uid' | 'gid'>, mask: number, caller: Caller): boolean {
  const shift = caller.uid === attr.uid ? 6 : caller.gid === attr.gid ? 3 : 0;
  if (((attr.mode >> shift) & mask) === mask) return true;
  const runs = (mask & constants.X_OK) !== 0 && !isFolder(attr.mode);
  if (runs && !(attr.mode & 0o111)) return false;
  return isCapable(caller, CAP.DAC_OVERRIDE | (runs || mask & constants.W_OK ? 0 : CAP.DAC_READ_SEARCH));
}

export function checkAccess(node: Node, mask: number, caller: Caller): Later<void> {
  if (node.access) return node.access(mask, caller);
  return after(node.getattr(caller), (attr) => (permits(attr, mask, caller) ? undefined : fail('EACCES')));
}
