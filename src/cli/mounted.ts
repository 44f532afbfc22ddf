/** Talking to a running mount, through its own files. */
import path from 'node:path';
import { realMountpoint, stateOf } from '../server/mountpoint.js';
import { STATS_FOLDER } from '../stats/paths.js';
import { runTool, type User } from '../sys/programs.js';

export const MOUNTPOINT = { type: 'string', demandOption: true, describe: 'where livefs is mounted' } as const;

/** A server that is stopping may have a large commit to finish. */
export const FINISH_MS = 120_000;

export function parsed(json = ''): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

/** Empty if the mount does not answer. `self` is that folder of its stats tree. */
export async function statusIn(
  self: string,
  as?: User,
): Promise<{ pid?: unknown; keeper?: unknown; source?: unknown }> {
  return parsed((await runTool('cat', [`${self}/status.json`], undefined, as)).stdout) ?? {};
}

/** The folder of a live mount's stats tree. */
export async function statsFolderOf(mountpoint: string, as?: User): Promise<string> {
  const inSource = path.join(mountpoint, STATS_FOLDER);
  return (await runTool('ls', ['-d', inSource], undefined, as)).ok ? inSource : mountpoint;
}

export async function findStats(given: string): Promise<string> {
  const mountpoint = await realMountpoint(given);
  const state = await stateOf(mountpoint);
  if (state === 'alive') return statsFolderOf(mountpoint);
  if (state === 'dead' || state === 'stuck')
    throw new Error(`the mount on ${mountpoint} does not answer; clear it with livefs unmount`);
  throw new Error(`livefs is not mounted on ${mountpoint}; give the mountpoint itself`);
}

export async function readStats(folder: string, ...files: string[]): Promise<string> {
  const { ok, stdout, stderr } = await runTool(
    'cat',
    files.map((file) => path.join(folder, file)),
    8000,
  );
  if (!ok)
    throw new Error(
      `cannot read the mount's stats: ${stderr.trim() || 'it does not answer'}; is it still mounted, and by this user?`,
    );
  return stdout;
}
