/** What a user should hear about a mount that is about to be made. */
import fs from 'node:fs';
import { cureFor, describeUser, usersOf } from '../sys/folder-users.js';
import { mountsBelow } from '../sys/mounts.js';
import { processStatus } from '../sys/process.js';
import { attempt } from '../vfs/errors.js';
import type { Settings } from './options.js';

function isEmpty(folder: string): boolean {
  const listing = attempt(() => fs.opendirSync(folder));
  try {
    return !attempt(() => listing?.readSync());
  } finally {
    listing?.closeSync();
  }
}

/** In another mount namespace the same path may be another folder. */
function seesSameFolder(pid: number, folder: string): boolean {
  const [own, other] = ['self', pid].map((who) =>
    attempt(() => fs.statSync(`/proc/${who}/root${folder}`, { bigint: true })),
  );
  return other?.dev === own?.dev && other?.ino === own?.ino;
}

/** Such as the reader of logs. */
const isOurs = (pid: number) => processStatus(pid)?.parent === process.pid;

function bypassers(folder: string, launcher?: number): string[] {
  return usersOf(folder)
    .filter(({ pid }) => pid !== launcher && !isOurs(pid) && seesSameFolder(pid, folder))
    .map((user) => {
      const effect = user.sockets.length > 0 ? 'nobody can connect to it' : 'it bypasses livefs';
      return `${describeUser(user)}; ${effect} until it ${cureFor(user)}`;
    });
}

async function coveredMounts(folder: string, { mountFlag }: Settings): Promise<string[]> {
  return (await mountsBelow(folder)).flatMap(({ mountpoint, isLivefs, options }) => {
    if (isLivefs) return `the livefs on ${mountpoint} stays reachable, but unmount ${folder} before you stop it`;
    return options.includes('noexec') && !mountFlag.includes('noexec')
      ? `${mountpoint} is noexec, which does not hold through livefs; add --mount-flag noexec for the whole folder`
      : [];
  });
}

/** `launcher` is a command that only waits for the mount, and is no user of the folder. */
export async function warningsBeforeMount(settings: Settings, launcher?: number): Promise<string[]> {
  const { mountpoint } = settings;
  if (settings.protect) return [...(await coveredMounts(mountpoint, settings)), ...bypassers(mountpoint, launcher)];
  return isEmpty(mountpoint)
    ? []
    : [
        `${mountpoint} is not empty, and its files are hidden until it is unmounted; to keep them in view, use livefs protect`,
      ];
}
