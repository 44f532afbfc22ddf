import { createRequire } from 'node:module';
import { messageOf } from '../../vfs/errors.js';
import type { Binding } from './binding.js';
import { napiBinding, type NapiFuse } from './napi-binding.js';
import { NATIVE_VERSION, nativeBinding, type NativeFuse } from './native-binding.js';

const require = createRequire(import.meta.url);

function loadNative(): Binding {
  const { version } = require('fuse-native/package.json') as { version: string };
  if (version !== NATIVE_VERSION)
    throw new Error(`version ${version} is installed, and only ${NATIVE_VERSION} is known to be safe`);
  return nativeBinding(require('fuse-native') as NativeFuse);
}

/** fuse-napi if the user has installed it and it loads on this Node, or else fuse-native. */
export function loadBinding(): Binding {
  const failures: string[] = [];
  for (const [name, load] of [
    ['fuse-napi', () => napiBinding(require('fuse-napi') as NapiFuse)],
    ['fuse-native', loadNative],
  ] as const) {
    try {
      return load();
    } catch (error) {
      failures.push(`${name}: ${messageOf(error).split('\n')[0] ?? ''}`);
    }
  }
  throw new Error(
    `no FUSE binding loads (${failures.join('; ')}); install ${process.platform === 'darwin' ? 'macFUSE, and ' : ''}fuse-napi beside livefs, on Node 22 or later`,
  );
}
