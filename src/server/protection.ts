/** What `protect` adds to a mount: the folder that it covers is its source. */
import fs from 'node:fs';
import path from 'node:path';
import type { CredentialFiles } from '../metrics/credentials.js';
import { openPrivateFolder, PRIVATE_FOLDER } from '../source/private-folder.js';
import { beneath, holdCovered, isWithin } from '../sys/covered.js';
import type { Disk } from '../sys/disk.js';
import { installed } from '../sys/installed.js';
import { mountHolding, mountsBelow } from '../sys/mounts.js';
import { attempt, messageOf } from '../vfs/errors.js';
import { UsageError, type Options, type Settings } from './options.js';

const STATE = 'state';
/** Node and the C library open these by their own paths, at moments of their own choosing. */
const NEEDED = ['/proc', '/sys', '/dev', '/etc', '/etc/localtime', '/bin/sh', '/usr/bin', '/lib', '/lib64'];
/** No part of these can be spared either. */
const KERNEL_TREES = ['/proc', '/sys'];
/** A mount on top would otherwise lift these. */
const INHERITED_FLAGS = ['noexec', 'nosymfollow'];

export const ownStateFolder = (folder: string): string => path.join(folder, PRIVATE_FOLDER, STATE);

/** What `protect` means unless the user says otherwise. */
export async function protectDefaults(folder: string): Promise<Partial<Options>> {
  const options = (await mountHolding(folder))?.options ?? [];
  return {
    source: folder,
    allowOther: process.geteuid?.() === 0,
    readOnly: options.includes('ro'),
    mountFlag: INHERITED_FLAGS.filter((flag) => options.includes(flag)),
    // The kernel would open a file of the inner mount once more, and gives up where that one sends it to another inode.
    kernelPassthrough: !(await mountsBelow(folder)).some(({ isLivefs }) => isLivefs),
    restart: process.platform === 'linux',
    staging: [['*', false]],
  };
}

/** The folder must be one that the server can do without. */
export async function checkCoverable(folder: string): Promise<void> {
  const needed = NEEDED.find((place) => {
    const real = attempt(() => fs.realpathSync(place)) ?? place;
    return isWithin(real, folder) || (KERNEL_TREES.includes(place) && isWithin(folder, place));
  });
  if (needed)
    throw new UsageError(
      `cannot protect ${folder}, since livefs itself runs on ${needed}; name a folder of your own data or settings`,
    );
  const holder = await mountHolding(folder);
  if (holder?.type === 'autofs')
    throw new UsageError(`cannot protect ${folder}, since an automount hides its files; drop x-systemd.automount`);
  if (!holder?.peerGroup) return;
  // The kernel repeats a new mount in each bind mount that shares events with the one it is made in.
  const onDisk = path.join(holder.root ?? '/', path.relative(holder.mountpoint, folder));
  const mirror = (await mountsBelow(folder)).find(
    ({ root, peerGroup, masterGroup }) =>
      [peerGroup, masterGroup].includes(holder.peerGroup) && isWithin(onDisk, root ?? '/'),
  );
  if (mirror)
    throw new UsageError(
      `the mount would appear inside itself, at the bind mount ${mirror.mountpoint}; run mount --make-private on that`,
    );
}

/** Takes hold of the folder, unless it is `handed` the descriptor of an earlier server. */
export async function holdSource({ mountpoint, allowOther }: Settings, handed?: number): Promise<void> {
  try {
    holdCovered(mountpoint, handed);
  } catch (error) {
    throw new Error(`cannot protect ${mountpoint} (${messageOf(error)}); name a folder that you own`);
  }
  const code = installed('entry.cjs');
  if (allowOther && beneath(code) !== code) await (await import('../sys/linux/limited-threads.js')).startOnlyThread();
}

/** Nobody asked for the state in the private folder, so a full disk must not stop the mount for its sake. */
export function stateFolderOf(settings: Settings, disk: Disk, warn: (message: string) => void): string | undefined {
  const { protect, state, mountpoint } = settings;
  if (!protect || state !== ownStateFolder(mountpoint)) return state && beneath(state);
  const top = disk.top(beneath(mountpoint));
  try {
    openPrivateFolder(disk, top, STATE).close();
    return beneath(state);
  } catch (error) {
    warn(`published stats will end with this mount: ${messageOf(error)}`);
    return undefined;
  } finally {
    top.close();
  }
}

/** These are read again and again, and a renewal may replace a symlink on the way. */
export function credentialFilesOf({ metricsCert, metricsKey, metricsTokenFile }: Settings): CredentialFiles {
  return {
    get metricsCert() {
      return metricsCert && beneath(metricsCert);
    },
    get metricsKey() {
      return metricsKey && beneath(metricsKey);
    },
    get metricsTokenFile() {
      return metricsTokenFile && beneath(metricsTokenFile);
    },
  };
}
