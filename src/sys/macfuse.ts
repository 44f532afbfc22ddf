/** Which FUSE a Mac has. */
import fs from 'node:fs';

export interface MacFuse {
  /** Of macFUSE, if it is installed. */
  readonly version?: string;
  /** fuse-napi is linked against this library of macFUSE's. */
  readonly hasLibfuse3: boolean;
  /** fuse-native brings its own library, which mounts only through this program of osxfuse 3. */
  readonly hasOsxfuse: boolean;
}

function versionIn(plist: string): string | undefined {
  try {
    const text = fs.readFileSync(plist, 'utf8');
    return /<key>CFBundleShortVersionString<\/key>\s*<string>([^<]*)/.exec(text)?.[1] ?? 'an unknown version';
  } catch {
    return undefined;
  }
}

export function macFuse(root = ''): MacFuse {
  const bundles = `${root}/Library/Filesystems`;
  return {
    version: versionIn(`${bundles}/macfuse.fs/Contents/Info.plist`),
    hasLibfuse3: fs.existsSync(`${root}/usr/local/lib/libfuse3.4.dylib`),
    hasOsxfuse: fs.existsSync(`${bundles}/osxfuse.fs/Contents/Resources/mount_osxfuse`),
  };
}
