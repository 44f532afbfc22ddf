/** Who may do what to a publication or one of their folders. */
import type { Reader } from '../metrics/catalog.js';
import { seesAll } from '../stats/monitor.js';
import { CAP, isCapable } from '../sys/capabilities.js';
import { now } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import type { Attr, AttrChange, Caller } from '../vfs/types.js';

export type Owned = Pick<Attr, 'mode' | 'uid' | 'gid' | 'atime' | 'mtime' | 'ctime'>;

export const owns = (attr: Owned, caller: Caller): boolean => caller.uid === attr.uid || isCapable(caller, CAP.FOWNER);

type Rights = Pick<Attr, 'mode' | 'uid' | 'gid'>;

interface Folder {
  readonly parent?: Folder;
  readonly attr: Rights;
}

/** A publication, or what one would be after a rename. */
export interface Placed extends Rights {
  readonly folder: Folder;
  /** Where it is in the stats tree. */
  readonly location: string;
}

/** A reader's other groups are not known, and the group's bits would count if it were in one of them. */
function grants({ mode, uid, gid }: Rights, bits: number, reader: Reader): boolean {
  return reader.uid === uid || ((mode >> 3) & (reader.gid === gid ? 7 : mode) & bits) === bits;
}

/** Whether it is the reader's own, or they could both find it and read it. Its name is as private as its content. */
export function showsTo(file: Placed, reader: Reader): boolean {
  if (seesAll(reader) || reader.uid === file.uid) return true;
  for (let folder: Folder | undefined = file.folder; folder; folder = folder.parent)
    if (!grants(folder.attr, 0o5, reader)) return false;
  return grants(file, 0o4, reader);
}

export function changeAttr(
  attr: Owned,
  { mode, uid = attr.uid, gid = attr.gid, atime, mtime }: AttrChange,
  caller: Caller,
): void {
  const givenAway = uid !== attr.uid || (gid !== attr.gid && gid !== caller.gid);
  const needsChown = givenAway || (gid !== attr.gid && caller.uid !== attr.uid);
  if ((needsChown && !isCapable(caller, CAP.CHOWN)) || (mode !== undefined && !owns(attr, caller))) fail('EPERM');
  const time = now();
  if (mode !== undefined) attr.mode = (attr.mode & ~0o7777) | (mode & 0o1777);
  if (atime !== undefined) attr.atime = atime === 'now' ? time : atime;
  if (mtime !== undefined) attr.mtime = mtime === 'now' ? time : mtime;
  [attr.uid, attr.gid, attr.ctime] = [uid, gid, time];
}
