import type { FileRef } from '../sys/disk.js';
import { FsError } from '../vfs/errors.js';

/** These vouch for the content, and any write removes or renews them. */
const ABOUT_THE_CONTENT = new Set(['security.capability', 'security.ima', 'security.evm']);

/** Gives a new file an old one's owner, mode, extended attributes and ACL, or throws. */
export function copyMetadata(from: FileRef, to: FileRef, clearsMode: number): void {
  const [wanted, present] = [from.stat(), to.stat()];
  if (wanted.flags !== present.flags) throw new FsError('ENOTSUP', 'the file has flags of its own');
  if (wanted.uid !== present.uid || wanted.gid !== present.gid) to.chown(wanted.uid, wanted.gid);

  const names = from.listxattr().filter((name) => !ABOUT_THE_CONTENT.has(name));
  const inherited = to.listxattr();
  for (const name of inherited) if (!names.includes(name) && !name.startsWith('security.')) to.removexattr(name);
  // An ACL sets the mode, which may take away the right to set the others.
  for (const name of names.sort((a, b) => Number(a.startsWith('system.')) - Number(b.startsWith('system.')))) {
    const value = from.getxattr(name);
    if (value && !(inherited.includes(name) && to.getxattr(name)?.equals(value))) to.setxattr(name, value, 0);
  }
  to.chmod(wanted.mode & 0o7777 & ~clearsMode);
}
