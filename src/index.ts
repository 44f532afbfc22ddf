/**
 * livefs for applications:
 *
 *     const fs = await mount('/run/shop', { registry, metrics: 9464 });
 *     fs.file('queue/depth', () => queue.length);
 *
 * The whole API is `mount` and what it returns: see `LiveFs`.
 */
export { mount } from './api/mount.js';
export type {
  Content,
  DirOptions,
  DirSource,
  FileOptions,
  LiveFs,
  LiveStream,
  MetricsRegistry,
  MountOptions,
  StreamOptions,
} from './api/types.js';
export type { CommandFile } from './server/mount-options.js';
export type { Duration } from './server/values.js';
export type { ShareMode } from './sharing/modes.js';
