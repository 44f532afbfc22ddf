import { mountWith } from './mount.js';
import type { LiveFs, MountOptions } from './types.js';

export type ProtectOptions = Omit<MountOptions, 'source' | 'protect'>;

/**
 * Mounts over a folder where it stands, with the stats tree at `.livefs/`. Resolves once it answers.
 * Whoever is in the folder already, this program included, bypasses the mount, and is named in the log.
 */
export function protect(folder: string, options: ProtectOptions = {}): Promise<LiveFs> {
  return mountWith(options, async (given) => {
    // A program that only attaches loads nothing of the server.
    const { resolveSettings } = await import('../server/settings.js');
    return resolveSettings(folder, given, true, (key) => key, [{ protect: true }]);
  });
}
