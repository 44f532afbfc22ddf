/** Carrying must not show anyone bytes that they could not read, nor let anyone write where they could not. */
import { constants } from 'node:fs';
import { couldRead, permissionsOf, type Permissions } from '../source/permissions.js';
import type { Source } from '../source/source.js';
import type { Identity } from '../sys/disk.js';
import { attempt } from '../vfs/errors.js';

const [GROUP_READS, OTHERS_READ] = [0o040, 0o004];

export function permissionsBehind(source: Source, fd: number): Permissions {
  const ref = source.disk.ref(fd);
  return permissionsOf(ref, ref.stat());
}

/** Tells whose appends may go over to the file that `newFd` has open. One who `readsToo` must be let in for that as well. */
export function whoMayFollow(
  source: Source,
  before: Permissions,
  newFd: number,
  replacer: Identity,
  readsToo = false,
): (writer: Identity) => boolean {
  const to = source.disk.ref(newFd);
  const stat = to.stat();
  const after = permissionsOf(to, stat);
  const sameGroup = before.gid === after.gid && before.acl === after.acl;
  if (stat.nlink > 1) return () => false;
  if (sameGroup && before.uid === after.uid && (before.mode & 0o666) === (after.mode & 0o666)) return () => true;

  const anyoneRead = before.acl === undefined && (before.mode & 0o044) === 0o044;
  // An owner can always let itself in.
  const ownerRead =
    [0, before.uid].includes(after.uid) ||
    (after.uid === replacer.uid && couldRead(replacer)({ file: before, folders: [] }));
  const groupRead = !(after.mode & GROUP_READS) || (sameGroup && (before.mode & GROUP_READS) !== 0);
  if (!anyoneRead && !(ownerRead && groupRead && !(after.mode & OTHERS_READ))) return () => false;

  const mask = constants.W_OK | (readsToo ? constants.R_OK : 0);
  const may = (who: Identity) => attempt(() => source.as(who, () => (to.access(mask), true))) === true;
  const verdicts = new Map<string, boolean>();
  return (writer) => {
    const key = `${writer.uid} ${writer.gid} ${writer.pid}`;
    if (!verdicts.has(key)) verdicts.set(key, may(writer));
    return verdicts.get(key) === true;
  };
}
