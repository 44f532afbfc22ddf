/** `unmount --purge`: removing the real `.livefs` of a source. */
import fs from 'node:fs';
import path from 'node:path';
import { PRIVATE_FOLDER } from '../source/private-folder.js';
import { mountHolding } from '../sys/mounts.js';
import { runTool, type User } from '../sys/programs.js';
import { attempt } from '../vfs/errors.js';
import { statsFolderOf } from './mounted.js';

const PATIENCE_MS = 3_600_000;

export const hasPrivateFolder = (source: string): boolean =>
  attempt(() => fs.lstatSync(path.join(source, PRIVATE_FOLDER)).isDirectory()) ?? false;

/** Undefined for a mount that has none. */
export async function sourceOf(mountpoint: string, as?: User): Promise<string | undefined> {
  const stats = await statsFolderOf(mountpoint, as);
  if (stats === mountpoint) return undefined;
  const { ok, stdout } = await runTool('cat', [`${stats}/self/status.json`], undefined, as);
  const { source } = (ok ? JSON.parse(stdout) : {}) as { source?: unknown };
  if (typeof source !== 'string') throw new Error(`the mount on ${mountpoint} does not say what its source is`);
  return source;
}

/** Whoever runs a server chooses what it calls its source. So root removes another user's `as` that user. */
export async function purge(source: string, as?: User): Promise<void> {
  const folder = path.join(source, PRIVATE_FOLDER);
  if (!hasPrivateFolder(source)) return;
  if ((await mountHolding(folder))?.isLivefs)
    throw new Error(`${folder} is served by another livefs; unmount that one with --purge`);
  const { ok, stderr } = await runTool('rm', ['-rf', '--', folder], PATIENCE_MS, as);
  if (!ok) throw new Error(`cannot remove ${folder}: ${stderr.split('\n')[0] ?? ''}`);
}
