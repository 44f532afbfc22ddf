/** The mount table, and unmounting. Nothing here makes a call into a mount from this process. */
import fs from 'node:fs';
import { isWithin } from './covered.js';
import { findProgram, runTool, type Runner, type User } from './programs.js';

export interface MountEntry {
  readonly mountpoint: string;
  readonly isLivefs: boolean;
  /** Tells this mount from a later one at the same place, where the system can. */
  readonly id: string;
  readonly options: string[];
  /** The one user whom a FUSE mount lets in, if that is not us. It refuses even root. */
  readonly onlyFor?: User;
  /** On Linux: its kind, and the number of the mount that it is mounted in. */
  readonly type?: string;
  readonly parent?: string;
  /** On Linux: the folder of its filesystem that it shows, and the groups whose mount events it gets. */
  readonly root?: string;
  readonly peerGroup?: string;
  readonly masterGroup?: string;
}

function soleUser(fuseOptions: string): User | undefined {
  const [, uid, gid] = /user_id=(\d+),group_id=(\d+)/.exec(fuseOptions) ?? [];
  if (uid === undefined || fuseOptions.split(',').includes('allow_other')) return undefined;
  const user = { uid: Number(uid), gid: Number(gid) };
  return user.uid === process.geteuid?.() && user.gid === process.getegid?.() ? undefined : user;
}

export function parseLinuxMounts(mountinfo: string): MountEntry[] {
  const unescape = (text: string) =>
    text.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  return mountinfo.split('\n').flatMap((line) => {
    const fields = line.split(' ');
    const [id, parent, device, root = '', mountpoint, options = ''] = fields;
    const group = (tag: string) =>
      fields
        .slice(6, fields.indexOf('-', 6))
        .find((field) => field.startsWith(tag))
        ?.slice(tag.length);
    if (mountpoint === undefined) return [];
    const type = fields[fields.indexOf('-', 6) + 1];
    return {
      mountpoint: unescape(mountpoint),
      isLivefs: type === 'fuse.livefs',
      type,
      parent,
      id: `${id} ${device}`,
      options: options.split(','),
      onlyFor: soleUser(fields.at(-1) ?? ''),
      root: unescape(root),
      peerGroup: group('shared:'),
      masterGroup: group('master:'),
    };
  });
}

/** `mount` on macOS prints lines such as "livefs on /Volumes/x (macfuse, nodev)". */
export function parseDarwinMounts(listing: string): MountEntry[] {
  return listing.split('\n').flatMap((line) => {
    const [, device, mountpoint, options = ''] = /^(.*?) on (\/.*) \(([^()]*)\)$/.exec(line) ?? [];
    if (mountpoint === undefined) return [];
    return { mountpoint, isLivefs: device === 'livefs', id: '', options: options.split(', ') };
  });
}

async function mountTable(): Promise<MountEntry[]> {
  return process.platform === 'linux'
    ? parseLinuxMounts(fs.readFileSync('/proc/self/mountinfo', 'utf8'))
    : parseDarwinMounts((await runTool('/sbin/mount', [])).stdout);
}

/** The topmost mount at a real, absolute path. */
export async function mountAt(mountpoint: string): Promise<MountEntry | undefined> {
  return (await mountTable()).findLast((entry) => entry.mountpoint === mountpoint);
}

/** The mount that a real, absolute path lies in. A livefs hides what was mounted below it earlier. */
export async function mountHolding(place: string): Promise<MountEntry | undefined> {
  const around = (await mountTable()).filter(({ mountpoint }) => isWithin(place, mountpoint));
  return around
    .filter(
      ({ mountpoint }, at) =>
        !around.slice(at + 1).some((later) => later.isLivefs && isWithin(mountpoint, later.mountpoint)),
    )
    .sort((a, b) => a.mountpoint.length - b.mountpoint.length)
    .at(-1);
}

export async function mountsBelow(folder: string): Promise<MountEntry[]> {
  return (await mountTable()).filter(({ mountpoint }) => mountpoint !== folder && isWithin(mountpoint, folder));
}

export function findFusermount(): string | undefined {
  return findProgram('fusermount3') ?? findProgram('fusermount');
}

function detachCommand(): [string, ...string[]] {
  if (process.platform !== 'linux') return ['/sbin/umount', '-f'];
  if (process.geteuid?.() === 0) return ['umount', '-l', '-c', '-i', '--'];
  return [findFusermount() ?? 'fusermount3', '-u', '-z', '--'];
}

/** Takes a mount out of the tree, whether or not files are open in it. */
export async function detach(mountpoint: string, run: Runner = runTool): Promise<void> {
  const [tool, ...args] = detachCommand();
  const { ok, stderr } = await run(tool, [...args, mountpoint]);
  if (!ok) throw new Error(stderr.trim() || `${tool} did not finish`);
}
