import { constants } from 'node:fs';
import { fail } from './errors.js';
import { isFolder } from './flags.js';
import { after } from './later.js';
import type { Attr, Caller, Later, Node } from './types.js';

/** The classic owner, group and other check, for files that exist only in memory. */
export function permits(attr: Pick<Attr, 'mode' | 'uid' | 'gid'>, mask: number, caller: Caller): boolean {
  if (caller.uid === 0) return !(mask & constants.X_OK) || isFolder(attr.mode) || (attr.mode & 0o111) !== 0;
  const shift = caller.uid === attr.uid ? 6 : caller.gid === attr.gid ? 3 : 0;
  return ((attr.mode >> shift) & mask) === mask;
}

export function checkAccess(node: Node, mask: number, caller: Caller): Later<void> {
  if (node.access) return node.access(mask, caller);
  return after(node.getattr(caller), (attr) => (permits(attr, mask, caller) ? undefined : fail('EACCES')));
}
