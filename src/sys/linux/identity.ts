/** Taking on a caller's file permissions and limits. These calls change this thread alone. */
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

const CAP_SYS_RESOURCE = 1 << 24;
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
  check(setgroups(SYS.setgroups, groups.length / 4, groups));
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

function withoutResource(sets: Buffer): Buffer {
  const fewer = Buffer.from(sets);
  fewer.writeInt32LE(sets.readInt32LE() & ~CAP_SYS_RESOURCE);
  return fewer;
}

/** Read at first use, which is before this thread has been anyone else. */
let ownCapabilities: Buffer | undefined;

/**
 * ext4 gives its reserved blocks to fsuid 0 and to CAP_SYS_RESOURCE, which also overrides quotas.
 * setfsuid takes away the capabilities that override permissions, but not that one.
 */
function switchTo<T>(who: Identity, keepsPermissions: boolean, action: () => T, groups = groupsOf(who)): T {
  const held = (ownCapabilities ??= capabilities());
  const changesCapabilities = who.uid !== 0 && (keepsPermissions || (held.readInt32LE() & CAP_SYS_RESOURCE) !== 0);
  become(who.uid, who.gid, groups);
  ambient.identity = { who: { uid: who.uid, gid: who.gid, pid: who.pid }, groups, keepsPermissions };
  try {
    if (changesCapabilities) setCapabilities(withoutResource(keepsPermissions ? held : capabilities()));
    return action();
  } finally {
    ambient.identity = undefined;
    become(own.uid, own.gid, own.groups);
    if (changesCapabilities) setCapabilities(held);
  }
}

/**
 * Runs `action`, which must not wait, with the server's permissions but only the disk space that `who`
 * may use. It is for descriptors: a file that it created would belong to `who`. Do not nest it in `actAs`.
 */
export function withinLimitsOf<T>(who: Identity | undefined, action: () => T): T {
  return !who || who.uid === 0 || own.uid !== 0 ? action() : switchTo(who, true, action);
}

export function actAs<T>(who: Identity, action: () => T): T {
  return own.uid !== 0 || (who.uid === 0 && who.gid === own.gid) ? action() : switchTo(who, false, action);
}

/** Takes on what another thread has. */
export function withIdentity<T>(identity: Ambient['identity'], action: () => T): T {
  return identity ? switchTo(identity.who, identity.keepsPermissions, action, identity.groups) : action();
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
