import { createRequire } from 'node:module';
import { macFuse } from '../../sys/macfuse.js';
import { messageOf } from '../../vfs/errors.js';
import type { Binding } from './binding.js';
import { napiBinding, type NapiFuse } from './napi-binding.js';
import { NATIVE_VERSION, nativeBinding, type NativeFuse } from './native-binding.js';

const require = createRequire(import.meta.url);

/** livefs installs fuse-napi under this name, so that on Linux it displaces fuse-native only when the user adds it. */
const OWN_NAPI = 'fuse-napi-macos';

function loadNative(darwin: boolean): Binding {
  // On an Intel Mac it loads without osxfuse, and then fails to mount.
  if (darwin && !macFuse().hasOsxfuse) throw new Error('it needs osxfuse 3, and cannot use macFUSE');
  const { version } = require('fuse-native/package.json') as { version: string };
  if (version !== NATIVE_VERSION)
    throw new Error(`version ${version} is installed, and only ${NATIVE_VERSION} is known to be safe`);
  return nativeBinding(require('fuse-native') as NativeFuse);
}

/** The first that loads: the user's fuse-napi, on macOS livefs's own, and then fuse-native. */
export function loadBinding(platform = process.platform): Binding {
  const darwin = platform === 'darwin';
  const failures: string[] = [];
  for (const name of ['fuse-napi', ...(darwin ? [OWN_NAPI] : []), 'fuse-native']) {
    try {
      return name === 'fuse-native' ? loadNative(darwin) : napiBinding(require(name) as NapiFuse);
    } catch (error) {
      failures.push(`${name}: ${messageOf(error).split('\n')[0] ?? ''}`);
    }
  }
  const cure = darwin
    ? 'install macFUSE 5.3.1 or later, and then install livefs again, on Node 22, 24 or 26'
    : 'install fuse-napi beside livefs, on Node 22 or later';
  throw new Error(`no FUSE binding loads (${failures.join('; ')}); ${cure}`);
}
