/** Which filesystems that can hang make up a source. Nothing here makes a call into any of them. */
import fs from 'node:fs';
import path from 'node:path';
import { isWithin } from '../covered.js';
import { bind } from '../libc.js';
import { parseLinuxMounts, type MountEntry } from '../mounts.js';

/** Those that a program or another machine answers for. `fuseblk` is left out: its disk is local. */
const CAN_HANG = /^(fuse(\..*)?|virtiofs|nfs4?|cifs|smb3|9p|ceph|afs|coda|lustre|gpfs|beegfs|orangefs|pvfs2|vboxsf)$/;
const POLLPRI = 2;
const TABLE = '/proc/self/mountinfo';
const poll = bind('int poll(void *, long, int)');

export interface Mounted {
  /** Relative to the source. It is empty for the one that holds the source itself. */
  readonly place: string;
  readonly mount: MountEntry;
}

export const numberOf = ({ id }: MountEntry): string => id.slice(0, id.indexOf(' '));
export const canHang = ({ type = '' }: MountEntry): boolean => CAN_HANG.test(type);
export const pathOfDescriptor = (fd: number): string => fs.readlinkSync(`/proc/self/fd/${fd}`, 'latin1');

/** The device number, as `Stat` has it. */
export function deviceOf({ id }: MountEntry): number {
  const [major = 0, minor = 0] = id.slice(id.indexOf(' ')).split(':').map(Number);
  return ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
}

export function describeDescriptor(fd: number): { mount: string; flags: number } {
  const text = fs.readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1');
  const field = (name: string) => new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(text)?.[1] ?? '';
  return { mount: field('mnt_id'), flags: parseInt(field('flags'), 8) };
}

export class MountTable {
  private readonly fd = fs.openSync(TABLE, 'r');
  private readonly question = Buffer.alloc(8);

  constructor(private readonly ownMountpoint: string) {
    this.question.writeInt32LE(this.fd);
    this.question.writeInt16LE(POLLPRI, 4);
  }

  /** Since this was last asked. */
  hasChanged(): boolean {
    return poll(this.question, 1, 0) > 0;
  }

  /** Paths in it are byte strings. */
  read(): MountEntry[] {
    const all = parseLinuxMounts(fs.readFileSync(TABLE, 'latin1'));
    return all.filter(({ isLivefs, mountpoint }) => !isLivefs || mountpoint !== this.ownMountpoint);
  }
}

/** What is reached from the folder `top`, which lies in the mount `holder`. Of several at one place, the topmost. */
export function mountedBelow(table: MountEntry[], holder: string, top: string): Mounted[] {
  const found = new Map<string, Mounted>();
  const descend = (parent: string) => {
    for (const mount of table) {
      if (mount.parent !== parent || numberOf(mount) === parent) continue;
      if (mount.mountpoint === top || !isWithin(mount.mountpoint, top)) continue;
      const place = path.relative(top, mount.mountpoint);
      if (canHang(mount)) found.set(place, { place, mount });
      descend(numberOf(mount));
    }
  };
  descend(holder);
  return [...found.values()];
}
