/** Taking on a caller's file permissions. These calls change this thread alone. */
import type { Identity } from '../disk.js';
import { bind, check } from '../libc.js';
import { supplementaryGroups } from '../process.js';
import { SYS } from './abi.js';

const setfsuid = bind('int setfsuid(uint32_t)');
const setfsgid = bind('int setfsgid(uint32_t)');
// The C library's setgroups would change every thread.
const setgroups = bind('long syscall(long, long, const void *)');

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

export function actAs<T>(who: Identity, action: () => T): T {
  if (own.uid !== 0 || (who.uid === 0 && who.gid === own.gid)) return action();
  become(who.uid, who.gid, groupsOf(who));
  try {
    return action();
  } finally {
    become(own.uid, own.gid, own.groups);
  }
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
