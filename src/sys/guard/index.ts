/**
 * Keeping the serving thread out of filesystems that can hang. Each gets a thread that makes its calls (volume.ts), and
 * work whose call is late is set aside and run again (section.ts). The mount table tells which they are (volumes.ts).
 */
import fs from 'node:fs';
import { beneath, isAtOrBelow } from '../covered.js';
import type { Disk, Folder } from '../disk.js';
import { attempt } from '../errors.js';
import { readOffThread } from '../io.js';
import { linuxDisk } from '../linux/disk.js';
import { fdOf } from '../linux/file-ref.js';
import { descriptorAt } from './descriptor.js';
import { GuardedRef, reachInto } from './ref.js';
import { openSection } from './section.js';
import { Volumes, type Trouble, type WatchSettings } from './volumes.js';

/** How long a server that is stopping waits for a filesystem that does not answer. */
const STOPPING_MS = 3000;
/** A filesystem that was mounted this long ago is known. */
const TABLE_FRESH_MS = 10;

export interface GuardSettings extends WatchSettings {
  /** A name at the top of the mount that is served without the source. */
  readonly served: string;
}

let guard: { readonly volumes: Volumes; readonly settings: GuardSettings; lookedAt: number } | undefined;

/** Call it before the source is first used. It resolves when the threads of those that answer are ready. */
export async function guardSource(settings: GuardSettings): Promise<void> {
  const volumes = new Volumes(settings);
  guard = { volumes, settings, lookedAt: 0 };
  await volumes.started();
}

/** Call it when the descriptors of an earlier server have come. */
export function guardInherited(): void {
  const volumes = guard?.volumes;
  if (!volumes?.any) return;
  for (const fd of fs.readdirSync('/proc/self/fd').map(Number))
    if (fd !== volumes.top) attempt(() => volumes.adopt(fd));
}

/** Call it before work that goes by names. What meets a new filesystem half way may not be in a section, and would wait. */
export function noticeMounts(): void {
  if (!guard) return;
  guard.lookedAt = performance.now();
  guard.volumes.refresh();
}

export function stopGuarding(): void {
  if (guard) guard.volumes.deadline = performance.now() + STOPPING_MS;
}

/** What is stuck or gone. Asking also sends a probe to each that is idle, so that the next answer is up to date. */
export function troubles(): Trouble[] {
  guard?.volumes.probeAll();
  return guard?.volumes.troubles() ?? [];
}

function volumeServing(path: string) {
  return guard && !isAtOrBelow(path, guard.settings.served) ? guard.volumes.at(path) : undefined;
}

export const isGuarded = (path: string): boolean => volumeServing(path) !== undefined;

/** Whether work on a path in the mount would have to wait. */
export const isHeld = (path: string): boolean => volumeServing(path)?.isHeld ?? false;

/** Sets the running section aside unless the filesystem at a path in the mount answers now. */
export function requireAnswer(path: string): void {
  const volume = volumeServing(path);
  if (guard && volume && openSection()) attempt(() => volume.call('probe', [guard?.volumes.top, volume.place]));
}

/** For work that cannot be set aside: resolves when the filesystem at a path has just answered. */
export function answering(path: string): Promise<void> | undefined {
  const [volumes, volume] = [guard?.volumes, guard?.volumes.at(path)];
  if (!volumes || !volume) return undefined;
  return new Promise((resolve) =>
    volume.whenFree(() => volumes.probe(volume, () => (volume.isHeld ? resolve(answering(path)) : resolve()))),
  );
}

function reach(top: Folder, rest: string, entering = false): Folder {
  if (!guard || !(top instanceof GuardedRef)) return linuxDisk.reach(top, rest, entering);
  const { volumes } = guard;
  if (performance.now() > guard.lookedAt + TABLE_FRESH_MS) noticeMounts();
  if (!volumes.any && !entering && rest !== '') return linuxDisk.reach(top, rest, entering);
  if (rest === '') return new GuardedRef(volumes, fdOf(top), top.path, false);
  const path = top.path === '' ? rest : `${top.path}/${rest}`;
  const volume = volumes.at(path);
  if (volume) return reachInto(volumes, volume, fdOf(top), top.path, rest, entering);
  const ref = linuxDisk.reach(top, rest, entering);
  // A folder that is entered may be kept open, and a filesystem may be mounted in it meanwhile.
  return entering || volumes.isAbove(path) ? new GuardedRef(volumes, fdOf(ref), path, true) : ref;
}

export const guardedDisk: Disk = {
  ...linuxDisk,
  reach,

  top(path) {
    if (!guard || path !== beneath(guard.settings.source)) return linuxDisk.top(path);
    const { volumes } = guard;
    volumes.followSource();
    return new GuardedRef(volumes, volumes.top, '', false);
  },

  ref(fd) {
    const descriptor = descriptorAt(fd);
    return guard && descriptor ? new GuardedRef(guard.volumes, fd, descriptor.origin.path, false) : linuxDisk.ref(fd);
  },

  read: (fd, size, offset, scratch) =>
    descriptorAt(fd) ? readOffThread(fd, size, offset) : linuxDisk.read(fd, size, offset, scratch),
};
