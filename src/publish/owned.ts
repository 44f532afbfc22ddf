/** Who may do what to a publication or one of their folders. */
import { now } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import type { Attr, AttrChange, Caller } from '../vfs/types.js';

export type Owned = Pick<Attr, 'mode' | 'uid' | 'gid' | 'atime' | 'mtime' | 'ctime'>;

export const owns = (attr: Owned, caller: Caller): boolean => caller.uid === 0 || caller.uid === attr.uid;

export function changeAttr(
  attr: Owned,
  { mode, uid = attr.uid, gid = attr.gid, atime, mtime }: AttrChange,
  caller: Caller,
): void {
  const givenAway = uid !== attr.uid || (gid !== attr.gid && gid !== caller.gid);
  if ((givenAway && caller.uid !== 0) || (!owns(attr, caller) && (mode !== undefined || gid !== attr.gid)))
    fail('EPERM');
  const time = now();
  if (mode !== undefined) attr.mode = (attr.mode & ~0o7777) | (mode & 0o1777);
  if (atime !== undefined) attr.atime = atime === 'now' ? time : atime;
  if (mtime !== undefined) attr.mtime = mtime === 'now' ? time : mtime;
  [attr.uid, attr.gid, attr.ctime] = [uid, gid, time];
}
