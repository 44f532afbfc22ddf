/** The capabilities that a caller has over files. FUSE does not send them, so the kernel is asked about the caller's thread. */
import fs from 'node:fs';
import type { Identity } from './disk.js';
import { attempt } from './errors.js';
import { bind } from './libc.js';
import { KNOWN_PROCESSOR, SYS } from './linux/abi.js';
import { processStatus } from './process.js';

export const CAP = {
  CHOWN: 1 << 0,
  DAC_OVERRIDE: 1 << 1,
  DAC_READ_SEARCH: 1 << 2,
  FOWNER: 1 << 3,
  FSETID: 1 << 4,
  LINUX_IMMUTABLE: 1 << 9,
  SYS_ADMIN: 1 << 21,
  SYS_RESOURCE: 1 << 24,
  MKNOD: 1 << 27,
} as const;

const ALL = Object.values(CAP).reduce((all, one) => all | one, 0);
const FRESH_MS = 250;
const capget = bind('long syscall(long, const void *, void *)');
/** Version 3 of the call, and a thread's id. */
const header = Buffer.from(new Uint8Array(Uint32Array.of(0x20080522, 0).buffer));
const sets = Buffer.alloc(24);

/** What root has, and what other users have, when nothing more can be known. */
const usualFor = ({ uid }: Identity): number => (uid === 0 ? ALL : 0);

/** Those in effect, in whatever user namespace the thread is. It takes one system call. */
export function claimedCapabilities(who: Identity): number {
  if (process.platform !== 'linux' || !KNOWN_PROCESSOR || who.pid === 0) return usualFor(who);
  header.writeInt32LE(who.pid, 4);
  return capget(SYS.capget, header, sets) < 0 ? usualFor(who) : sets.readInt32LE() & ALL;
}

/** Without CAP_SYS_PTRACE the link cannot be read. Only a privileged process can give a namespace the maps of ours. */
function isInOurNamespace(thread: number): boolean {
  const link = (pid: number | string) => attempt(() => fs.readlinkSync(`/proc/${pid}/ns/user`));
  const map = (pid: number | string) => attempt(() => fs.readFileSync(`/proc/${pid}/uid_map`, 'latin1'));
  const theirs = link(thread);
  return theirs === undefined ? map(thread) === map('self') : theirs === link('self');
}

/** The id may have gone to another process, and `access` or overlayfs makes calls with other credentials than the thread's. */
function verify(who: Identity, claimed: number): number {
  const [, , , fsuid] = processStatus(who.pid)?.uids ?? [];
  if (fsuid !== who.uid) return usualFor(who);
  return isInOurNamespace(who.pid) ? claimed : 0;
}

const verified = new Map<string, number>();
let verifiedSince = 0;

/** Those that count here: anyone can have them all in a user namespace of their own. */
export function capabilitiesOf(who: Identity, claimed = claimedCapabilities(who)): number {
  if (who.pid === 0 || (claimed === 0 && who.uid !== 0)) return claimed;
  if (performance.now() - verifiedSince > FRESH_MS) {
    verified.clear();
    verifiedSince = performance.now();
  }
  const key = `${who.pid} ${who.uid} ${claimed}`;
  let held = verified.get(key);
  if (held === undefined) verified.set(key, (held = verify(who, claimed)));
  return held;
}

/** Whether `who` has any of these. */
export const isCapable = (who: Identity, capabilities: number): boolean => (capabilitiesOf(who) & capabilities) !== 0;
