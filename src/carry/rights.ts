/** Carrying must not show anyone bytes that they could not read, nor let anyone write where they could not. */
import { constants } from 'node:fs';
import type { Source } from '../source/source.js';
import type { Identity } from '../sys/disk.js';
import { attempt } from '../vfs/errors.js';

const ACL = 'system.posix_acl_access';
const [GROUP_READS, OTHERS_READ] = [0o040, 0o004];

/** Given descriptors of the old file and the new, tells whose appends may go over. One who `readsToo` must be let in for that as well. */
export function whoMayFollow(
  source: Source,
  oldFd: number,
  newFd: number,
  replacer: Identity,
  readsToo = false,
): (writer: Identity) => boolean {
  const [from, to] = [source.disk.ref(oldFd), source.disk.ref(newFd)];
  const [before, after] = [from.stat(), to.stat()];
  const [oldAcl, newAcl] = [from, to].map((ref) => attempt(() => ref.getxattr(ACL))?.toString('latin1'));
  const alike = before.uid === after.uid && before.gid === after.gid && oldAcl === newAcl;
  if (after.nlink > 1) return () => false;
  if (alike && (before.mode & 0o666) === (after.mode & 0o666)) return () => true;

  const may = (ref: typeof from, who: Identity, mask: number) =>
    attempt(() => source.as(who, () => (ref.access(mask), true))) === true;
  const anyoneRead = oldAcl === undefined && (before.mode & 0o044) === 0o044;
  // An owner can always let itself in.
  const ownerRead =
    [0, before.uid].includes(after.uid) || (after.uid === replacer.uid && may(from, replacer, constants.R_OK));
  const sameGroup = before.gid === after.gid && oldAcl === newAcl;
  const groupRead = !(after.mode & GROUP_READS) || (sameGroup && (before.mode & GROUP_READS) !== 0);
  if (!anyoneRead && !(ownerRead && groupRead && !(after.mode & OTHERS_READ))) return () => false;

  const verdicts = new Map<string, boolean>();
  return (writer) => {
    const key = `${writer.uid} ${writer.gid} ${writer.pid}`;
    if (!verdicts.has(key)) verdicts.set(key, may(to, writer, constants.W_OK | (readsToo ? constants.R_OK : 0)));
    return verdicts.get(key) === true;
  };
}
