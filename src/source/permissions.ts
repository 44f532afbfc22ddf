/** Who could read a file at one moment, kept so that it can be judged later, after any chmod, chown or rename. */
import { constants } from 'node:fs';
import { CAP, isCapable } from '../sys/capabilities.js';
import type { FileRef, Identity, Stat } from '../sys/disk.js';
import { supplementaryGroups } from '../sys/process.js';
import { attempt } from '../vfs/errors.js';

const { R_OK, X_OK } = constants;
const ACL = 'system.posix_acl_access';
const TAG = { user: 2, ownGroup: 4, group: 8 };

export interface Permissions {
  readonly uid: number;
  readonly gid: number;
  readonly mode: number;
  /** Linux's form of the access ACL, in base64. */
  readonly acl?: string;
}

export interface FolderPermissions extends Permissions {
  /** How many folders lay between it and the file. */
  readonly up?: number;
}

export interface Rights {
  readonly file: Permissions;
  /** The folders on the way to it that were not open to everyone. */
  readonly folders: readonly FolderPermissions[];
}

function aclOf(ref: FileRef): string | undefined {
  if (process.platform !== 'linux') return undefined;
  return attempt(() => ref.getxattr(ACL), ['ENOTSUP', 'EOPNOTSUPP'])?.toString('base64');
}

export function permissionsOf(ref: FileRef, { uid, gid, mode }: Stat): Permissions {
  return { uid, gid, mode: mode & 0o777, acl: aclOf(ref) };
}

export function distinct<P extends Permissions>(all: P[]): P[] {
  return all.length < 2 ? all : [...new Map(all.map((each) => [JSON.stringify(each), each])).values()];
}

/** The check of acl(5). A file without an ACL is one whose only group entry is in its mode. */
function allows({ uid, gid, mode, acl }: Permissions, wanted: number, user: number, groups: number[]): boolean {
  if (user === uid) return ((mode >> 6) & wanted) !== 0;
  const mask = (mode >> 3) & wanted;
  // Linux passes over an ACL whose mask is empty.
  const bytes = Buffer.from((mode & 0o070 ? acl : undefined) ?? '', 'base64');
  const entries = bytes.length === 0 ? [{ tag: TAG.ownGroup, bits: mask, id: gid }] : [];
  for (let at = 4; at + 8 <= bytes.length; at += 8)
    entries.push({ tag: bytes.readUInt16LE(at), bits: bytes.readUInt16LE(at + 2), id: bytes.readUInt32LE(at + 4) });
  const named = entries.filter(({ tag, id }) => tag === TAG.user && id === user);
  const inGroups = entries.filter(
    ({ tag, id }) => (tag === TAG.ownGroup && groups.includes(gid)) || (tag === TAG.group && groups.includes(id)),
  );
  const matching = named.length > 0 ? named : inGroups;
  return matching.length > 0 ? matching.some(({ bits }) => bits & mask) : (mode & wanted) !== 0;
}

/** Gives a test of whether `who`, with the groups that they have now, would have been let in. */
export function couldRead(who: Identity): (rights: Rights) => boolean {
  if (isCapable(who, CAP.DAC_OVERRIDE | CAP.DAC_READ_SEARCH)) return () => true;
  const groups = [who.gid, ...supplementaryGroups(who)];
  return ({ file, folders }) =>
    allows(file, R_OK, who.uid, groups) && folders.every((folder) => allows(folder, X_OK, who.uid, groups));
}

/** The same for finding the file's name, by listing the last `levels` folders on the way to it. */
export function couldFind(who: Identity): (rights: Rights, levels: number) => boolean {
  if (isCapable(who, CAP.DAC_OVERRIDE | CAP.DAC_READ_SEARCH)) return () => true;
  const groups = [who.gid, ...supplementaryGroups(who)];
  const may = (folder: Permissions, wanted: number) => allows(folder, wanted, who.uid, groups);
  return ({ folders }, levels) =>
    folders.every((folder) => may(folder, X_OK) && ((folder.up ?? 0) >= levels || may(folder, R_OK)));
}
