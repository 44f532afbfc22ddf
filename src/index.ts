/**
 * livefs for applications:
 *
 *     const fs = await mount('/run/shop', { registry, metrics: 9464 });
 *     fs.file('queue/depth', () => queue.length);
 *
 * `mount` makes a mount of the program's own, `protect` puts one over a folder where it stands, and `attach` joins one that is there. See api/types.ts.
 */
export * from './api/index.js';
export { protect, type ProtectOptions } from './api/protect.js';
export type { CommandFile } from './server/mount-options.js';
export type { Duration } from './server/values.js';
export type { ShareMode } from './sharing/modes.js';
