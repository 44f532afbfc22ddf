/** Taking on a caller's file permissions and limits. These calls change this thread alone. */
import { CAP, capabilitiesOf, claimedCapabilities } from '../capabilities.js';
import type { Identity } from '../disk.js';
import { bind, check } from '../libc.js';
import { supplementaryGroups } from '../process.js';
import { ambient, type Ambient } from '../routes.js';
import { SYS } from './abi.js';

const setfsuid = bind('int setfsuid(uint32_t)');
const setfsgid = bind('int setfsgid(uint32_t)');
// The C library's setgroups would change every thread.
const setgroups = bind('long syscall(long, long, const void *)');
const capabilityCall = bind('long syscall(long, const void *, void *)');

/** Those that override permissions. setfsuid takes them away from all but root. */
const OVERRIDES =
  CAP.CHOWN | CAP.DAC_OVERRIDE | CAP.DAC_READ_SEARCH | CAP.FOWNER | CAP.FSETID | CAP.LINUX_IMMUTABLE | CAP.MKNOD;
/** Version 3 of the calls, about this thread. */
const HEADER = new Uint8Array(Uint32Array.of(0x20080522, 0).buffer);
const GROUPS_FRESH_MS = 250;
const pack = (groups: number[]) => new Uint8Array(Uint32Array.from(groups).buffer);
const own = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, groups: pack(process.getgroups?.() ?? []) };

let recent = new Map<string, Uint8Array>();
let recentSince = 0;

function groupsOf(who: Identity): Uint8Array {
  if (performance.now() - recentSince > GROUPS_FRESH_MS)
    [recent, recentSince] = [new Map<string, Uint8Array>(), performance.now()];
  const key = `${who.pid} ${who.uid} ${who.gid}`;
  let groups = recent.get(key);
  if (!groups) recent.set(key, (groups = pack(supplementaryGroups(who))));
  return groups;
}

function become(uid: number, gid: number, groups: Uint8Array): void {
  const result = setgroups(SYS.setgroups, groups.length / 4, groups);
  // A server that may not change its groups, as under `unshare -r`, lets only its own user in.
  if (uid !== own.uid || gid !== own.gid) check(result);
  setfsgid(gid);
  setfsuid(uid);
}

/** A thread's capabilities. The first word holds those of the first 32 that are in effect. */
function capabilities(): Buffer {
  const sets = Buffer.alloc(24);
  check(capabilityCall(SYS.capget, HEADER, sets));
  return sets;
}

const setCapabilities = (sets: Buffer) => check(capabilityCall(SYS.capset, HEADER, sets));

let ownSets: Buffer | undefined;
/** Read at first use, which is before this thread has been anyone else. */
const ownCapabilities = () => (ownSets ??= capabilities());

/**
 * ext4 gives its reserved blocks to fsuid 0 and to CAP_SYS_RESOURCE, which also overrides quotas.
 * setfsuid does not take that one away.
 */
function switchTo<T>(identity: NonNullable<Ambient['identity']>, action: () => T): T {
  const { who, groups, lacks } = identity;
  const held = ownCapabilities();
  const wanted = held.readInt32LE() & ~lacks;
  const changesCapabilities = wanted !== (held.readInt32LE() & ~(who.uid === 0 ? 0 : OVERRIDES));
  become(who.uid, who.gid, groups);
  ambient.identity = identity;
  try {
    if (changesCapabilities) {
      const sets = capabilities();
      sets.writeInt32LE(wanted);
      setCapabilities(sets);
    }
    return action();
  } finally {
    ambient.identity = undefined;
    become(own.uid, own.gid, own.groups);
    if (changesCapabilities) setCapabilities(held);
  }
}

const lacking = (who: Identity, lacks: number) => ({
  who: { uid: who.uid, gid: who.gid, pid: who.pid },
  groups: groupsOf(who),
  lacks,
});

/**
 * Runs `action`, which must not wait, with the server's permissions but only the disk space that `who`
 * may use. It is for descriptors: a file that it created would belong to `who`. Do not nest it in `actAs`.
 */
export function withinLimitsOf<T>(who: Identity | undefined, action: () => T): T {
  if (!who || who.uid === 0 || own.uid !== 0) return action();
  return switchTo(lacking(who, CAP.SYS_RESOURCE & ~capabilitiesOf(who)), action);
}

export function actAs<T>(who: Identity, action: () => T): T {
  if (own.uid !== 0) return action();
  const claimed = claimedCapabilities(who);
  // Root in another user namespace has them over the files that are mapped there, and the kernel has checked that.
  const isRoot = who.uid === 0 && (ownCapabilities().readInt32LE() & OVERRIDES & ~claimed) === 0;
  if (isRoot) return who.gid === own.gid ? action() : switchTo(lacking(who, 0), action);
  return switchTo(lacking(who, (OVERRIDES | CAP.SYS_RESOURCE) & ~capabilitiesOf(who, claimed)), action);
}

/** Takes on what another thread has. */
export function withIdentity<T>(identity: Ambient['identity'], action: () => T): T {
  return identity ? switchTo(identity, action) : action();
}

/** setfsuid reports no errors, so this is asked once, before other users are let in. */
export function canActAsOthers(): boolean {
  const probe = 65534;
  const unchanged = 0xffffffff;
  try {
    return actAs(
      { uid: probe, gid: probe, pid: 0 },
      () => setfsuid(unchanged) === probe && setfsgid(unchanged) === probe,
    );
  } catch {
    return false;
  }
}
