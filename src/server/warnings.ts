/** What a user should hear about a mount that is about to be made. */
import fs from 'node:fs';
import { describeUser, usersOf, type FolderUser } from '../sys/folder-users.js';
import { mountsBelow } from '../sys/mounts.js';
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

function consequence({ cwd, files, sockets }: FolderUser): string {
  if (sockets.length > 0) return 'nobody can connect to it until it is restarted';
  const cures = [cwd !== undefined && 'enters the folder again (in a shell: cd .)', files.length > 0 && 'reopens'];
  return `it bypasses livefs until it ${cures.filter(Boolean).join(' and ')}`;
}

function bypassers(folder: string, launcher?: number): string[] {
  const identity = (place: string) => attempt(() => fs.statSync(place, { bigint: true }));
  const own = identity(folder);
  const isSame = (place: string) => {
    const other = identity(place);
    return other?.dev === own?.dev && other?.ino === own?.ino;
  };
  return usersOf(folder, isSame)
    .filter(({ pid }) => pid !== launcher)
    .map((user) => `${describeUser(user)}; ${consequence(user)}`);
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
