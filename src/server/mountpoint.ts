/** Finding out what is at a mountpoint, without a call into a mount that may never answer. */
import fs from 'node:fs';
import path from 'node:path';
import { detach, mountAt } from '../sys/mounts.js';
import { runTool } from '../sys/programs.js';
import { attempt, messageOf } from '../vfs/errors.js';

const MOST_SYMLINKS = 40;

/** Resolves symlinks as far as the path exists, and stops looking at a livefs mount. */
export async function realMountpoint(given: string, links = 0): Promise<string> {
  const absolute = path.resolve(given);
  const parent = path.dirname(absolute);
  if (parent === absolute) return absolute;
  const folder = await realMountpoint(parent, links);
  const real = path.join(folder, path.basename(absolute));
  if (links >= MOST_SYMLINKS || (await mountAt(real))?.isLivefs) return real;
  const target = attempt(() => fs.readlinkSync(real));
  return target === undefined ? real : realMountpoint(path.resolve(folder, target), links + 1);
}

export type MountState = 'none' | 'foreign' | 'alive' | 'dead' | 'stuck';

export async function stateOf(mountpoint: string): Promise<MountState> {
  const entry = await mountAt(mountpoint);
  if (!entry) return 'none';
  if (!entry.isLivefs) return 'foreign';
  // No such name is ever cached, so the server has to answer.
  const probe = path.join(mountpoint, `.livefs-probe-${process.pid}`);
  const { stderr, timedOut } = await runTool('ls', ['-d', probe], 3000, entry.onlyFor);
  if (timedOut) return 'stuck';
  return /not connected|connection abort|not configured|Input\/output error/i.test(stderr) ? 'dead' : 'alive';
}

/** Gives what is left there. */
export async function clearDead(mountpoint: string): Promise<MountState> {
  const state = await stateOf(mountpoint);
  return state === 'dead' ? detach(mountpoint).then(() => clearDead(mountpoint)) : state;
}

export async function prepareMountpoint(mountpoint: string): Promise<void> {
  const state = await clearDead(mountpoint);
  if (state === 'alive' || state === 'stuck')
    throw new Error(`livefs is already mounted on ${mountpoint}; run livefs unmount on it first`);
  try {
    fs.mkdirSync(mountpoint, { recursive: true });
  } catch (error) {
    throw new Error(`cannot use ${mountpoint} as a mountpoint (${messageOf(error)}); choose a folder that you own`);
  }
}
