/** Extended attributes. macOS's calls take a position and options that Linux's lack. */
import { bind, check, lastError, stringSlot, type Argument } from './libc.js';

const DARWIN = process.platform === 'darwin';
const DARWIN_NOFOLLOW = 1;

/** XATTR_NOSECURITY and XATTR_NODEFAULT. macFUSE passes them on from the kernel, and the call refuses them. */
const DARWIN_KERNEL_ONLY = 0x8 | 0x10;

/** The flags of a request to set an attribute that can go on to the system call. */
export function settingFlags(flags: number, platform = process.platform): number {
  return platform === 'darwin' ? flags & ~DARWIN_KERNEL_ONLY : flags;
}

type Reach = 'fd' | 'path' | 'link';

function family(reach: Reach) {
  const prefix = reach === 'fd' ? 'f' : reach === 'link' && !DARWIN ? 'l' : '';
  const subject = reach === 'fd' ? 'int' : 'const void *';
  const options = DARWIN && reach === 'link' ? DARWIN_NOFOLLOW : 0;
  const more = (types: string) => (DARWIN ? types : '');
  return {
    options,
    get: bind(`long ${prefix}getxattr(${subject}, const void *, void *, size_t${more(', uint32_t, int')})`),
    set: bind(`int ${prefix}setxattr(${subject}, const void *, const void *, size_t${more(', uint32_t')}, int)`),
    list: bind(`long ${prefix}listxattr(${subject}, void *, size_t${more(', int')})`),
    remove: bind(`int ${prefix}removexattr(${subject}, const void *${more(', int')})`),
  };
}

const FAMILIES = { fd: family('fd'), path: family('path'), link: family('link') };
const pathSlot = stringSlot();
const nameSlot = stringSlot();
let scratch = Buffer.allocUnsafeSlow(65536);

const onDarwin = (...args: Argument[]) => (DARWIN ? args : []);

/** The attribute calls of a FileRef, on a descriptor, a path, or a path whose last symlink is not followed. */
export abstract class WithXattrs {
  protected abstract xattrTarget(): [Reach, string | number];

  getxattr(name: string): Buffer | undefined {
    const [calls, subject] = this.calls();
    const get = (into: Buffer | null) =>
      calls.get(subject, nameSlot(name), into, into?.length ?? 0, ...onDarwin(0, calls.options));
    // Linux clears as much memory as it is offered, and macOS cuts a long resource fork short rather than fail.
    const needed = get(null);
    if (needed > scratch.length) scratch = Buffer.allocUnsafeSlow(needed);
    const size = needed > 0 ? get(scratch) : needed;
    if (size < 0 && lastError() === 'ENODATA') return undefined;
    return Buffer.from(scratch.subarray(0, check(size)));
  }

  listxattr(): string[] {
    const [calls, subject] = this.calls();
    const list = (into: Buffer | null) => calls.list(subject, into, into?.length ?? 0, ...onDarwin(calls.options));
    const size = list(null) === 0 ? 0 : list(scratch);
    if (size < 0 && ['ENOTSUP', 'EOPNOTSUPP'].includes(lastError())) return [];
    return scratch.toString('latin1', 0, check(size)).split('\0').slice(0, -1);
  }

  setxattr(name: string, value: Buffer, flags: number): void {
    const [calls, subject] = this.calls();
    check(calls.set(subject, nameSlot(name), value, value.length, ...onDarwin(0), settingFlags(flags) | calls.options));
  }

  removexattr(name: string): void {
    const [calls, subject] = this.calls();
    check(calls.remove(subject, nameSlot(name), ...onDarwin(calls.options)));
  }

  private calls(): [ReturnType<typeof family>, Argument] {
    const [reach, target] = this.xattrTarget();
    return [FAMILIES[reach], typeof target === 'string' ? pathSlot(target) : target];
  }
}
