import { KNOWN_PROCESSOR } from '../sys/linux/abi.js';
import type { Driver } from './driver.js';

export const DRIVER_NAMES = ['auto', 'kernel', 'fuse-native'] as const;

/** Loads only the chosen driver, so that nothing of the other is needed on this host. */
export async function selectDriver(name: (typeof DRIVER_NAMES)[number]): Promise<Driver> {
  const linux = process.platform === 'linux';
  if (name === 'fuse-native' || (name === 'auto' && !linux))
    return (await import('./fuse-native/index.js')).portableDriver();
  if (!linux || !KNOWN_PROCESSOR)
    throw new Error('the kernel driver needs Linux on x64 or arm64; use --driver fuse-native');
  return (await import('./kernel/index.js')).kernelDriver;
}
