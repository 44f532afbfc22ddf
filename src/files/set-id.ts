import { fchmodSync, fstatSync } from 'node:fs';
import { CAP, isCapable } from '../sys/capabilities.js';
import type { Identity } from '../sys/disk.js';
import { supplementaryGroups } from '../sys/process.js';
import { SERVER } from '../vfs/attr.js';
import type { LiveFile } from './live-file.js';

const [SET_UID, SET_GID, GROUP_EXECUTE] = [0o4000, 0o2000, 0o010];
export const SET_ID = SET_UID | SET_GID;

/** The permission bits that are left when someone without CAP_FSETID changes a file's content. */
export function withoutSetId(mode: number, inGroup = true): number {
  return mode & 0o7777 & ~(mode & GROUP_EXECUTE || !inGroup ? SET_ID : SET_UID);
}

/** The bits of its mode that a file loses when `writer` changes it. Ask while the writer is still there. */
export function bitsLostTo(writer: Identity, { mode, gid }: { mode: number; gid: number }): number {
  if (!(mode & SET_ID) || isCapable(writer, CAP.FSETID)) return 0;
  return mode & SET_ID & ~withoutSetId(mode, gid === writer.gid || supplementaryGroups(writer).includes(gid));
}

/** The source does this by itself for every writer but root, and root may be writing for another. */
export function dropSetId(file: LiveFile, fd: number, writer: Identity): void {
  const { inode } = file;
  if (!(inode.mode & SET_ID) || SERVER.uid !== 0 || isCapable(writer, CAP.FSETID)) return;
  const stat = fstatSync(fd);
  fchmodSync(fd, stat.mode & 0o7777 & ~bitsLostTo(writer, stat));
  inode.mode = fstatSync(fd).mode;
  file.expireAttr();
}
