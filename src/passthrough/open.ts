/** Opening a regular file: permission first, then the share check, and only then anything that changes it. */
import fs from 'node:fs';
import { freezeFor, noteRefusedReader } from '../rewrite/readers.js';
import { Stage } from '../rewrite/stage.js';
import { StageHandle } from '../rewrite/stage-handle.js';
import { truncateInPlace } from '../rewrite/truncate.js';
import { EVERYTHING, READ, WRITE } from '../sharing/modes.js';
import { Claim } from '../sharing/share-table.js';
import type { Stat } from '../sys/disk.js';
import { closeSoon, repoint } from '../sys/io.js';
import { fail, Refusal } from '../vfs/errors.js';
import { ACCESS_MODE, appends, mayBlock, reads, truncates, writes } from '../vfs/flags.js';
import { after, interruptible, undoing } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import type { BaseHandle } from './base-handle.js';
import { FileHandle } from './file-handle.js';
import type { Inode } from './inode.js';
import { LiveFile } from './live-file.js';
import type { Opened } from './source.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_APPEND, X_OK } = fs.constants;
const O_NOATIME = (fs.constants as { O_NOATIME?: number }).O_NOATIME ?? 0;
/** Linux marks the open that `execve` makes, which needs no right to read. */
const FOR_EXECUTION = process.platform === 'linux' ? 0x20 : 0;

export interface OpenOptions {
  /** A share set to obey on top of the rules. */
  readonly share?: number;
  /** The access to claim, where it is more than the flags say. */
  readonly access?: number;
  /** The file, already opened with the caller's rights. */
  readonly opened?: Opened;
}

export const executes = (flags: number): boolean => (flags & FOR_EXECUTION) !== 0 && !(flags & ACCESS_MODE);

/** The flags of livefs's own descriptor. Truncation and syncing are done by hand, at the right moment. */
export function descriptorFlags(flags: number): number {
  const access = writes(flags) ? (reads(flags) ? O_RDWR : O_WRONLY) : O_RDONLY;
  return access | (flags & (O_APPEND | O_NOATIME));
}

export function newClaim(inode: Inode, flags: number, caller: Caller, options: OpenOptions = {}): Claim {
  const access = options.access ?? (reads(flags) ? READ : 0) | (writes(flags) ? WRITE : 0);
  return new Claim(access, inode.source.rules.shareFor(inode, access) & (options.share ?? EVERYTHING), caller);
}

/** Opens the current version with the caller's rights. Fails with ESTALE when no name leads to it. */
export function openAsCaller(inode: Inode, flags: number, caller: Caller): Opened {
  const { source } = inode;
  if (source.journal.damaged.has(inode))
    throw new Refusal('EIO', inode.path(), 'a rewrite of it failed half way; mount again to finish it');
  const described = (fd: number): Opened => [fd, source.disk.ref(fd).stat()];
  if (executes(flags)) {
    source.at(inode, (ref) => source.as(caller, () => ref.access(X_OK)));
    return described(source.openAsServer(inode, O_RDONLY));
  }
  const byName = source.openByName(inode, descriptorFlags(flags), caller);
  if (byName) return byName;
  // This is either a name that the kernel remembers for too long, or a link in /proc/PID/fd. Only
  // the second still leads here when the kernel tries again.
  const open = inode.links.length === 0 || caller.retry ? inode.live?.descriptor() : undefined;
  const ref = source.disk.ref(open ?? fail('ESTALE'));
  return described(source.as(caller, () => ref.reopen(descriptorFlags(flags))));
}

/** Hands `finish` a descriptor and a granted claim, in the file's turn. It keeps both unless it fails. */
export function admit<T>(
  inode: Inode,
  flags: number,
  caller: Caller,
  options: OpenOptions,
  finish: (file: LiveFile, claim: Claim, fd: number, stat: Stat) => Later<T>,
): Later<T> {
  return LiveFile.using(inode, (file) => {
    const claim = newClaim(inode, flags, caller, options);
    const proceed = (opened?: Opened) =>
      file.inTurn(() => {
        const [fd, stat] = opened ?? openAsCaller(inode, flags, caller);
        return undoing(
          () => finish(file, claim, fd, stat),
          () => closeSoon(fd),
        );
      });
    const unclaim = () => file.shares.release(claim);

    const opened = options.opened ?? openAsCaller(inode, flags, caller);
    if (!file.busy && file.shares.tryClaim(claim)) return undoing(() => proceed(opened), unclaim);
    // The file may be swapped during the wait, so it is opened again afterwards.
    closeSoon(opened[0]);
    const patience = mayBlock(flags) ? file.source.rules.shareWait : 0;
    const claimed = undoing(
      () => file.shares.claim(claim, patience, caller),
      () => noteRefusedReader(file, claim),
    );
    return after(claimed, () => undoing(() => after(interruptible(file.settled(), caller), () => proceed()), unclaim));
  });
}

/** A handle that reads the file as its opener should see it, which during a rewrite is as it stood before. */
export function newReader(file: LiveFile, flags: number, claim: Claim, fd: number): FileHandle {
  const frozen = freezeFor(file, claim.pid);
  const handle = new FileHandle(
    file,
    flags,
    claim,
    fd,
    frozen && { node: file.source.newVersion(file.inode), size: frozen.size },
  );
  if (frozen?.fd !== undefined) {
    repoint(fd, frozen.fd);
    handle.current = false;
  }
  return handle;
}

export function openFile(inode: Inode, flags: number, caller: Caller, options: OpenOptions = {}): Later<BaseHandle> {
  return admit<BaseHandle>(inode, flags, caller, options, (file, claim, fd, stat) => {
    if (!writes(flags)) return newReader(file, flags, claim, fd);
    if (!truncates(flags)) return new FileHandle(file, flags, claim, fd);
    const { rules } = file.source;
    if (rules.hasMandatoryLocks(inode)) file.enforceLocks({ type: 'write', offset: 0 });
    if (appends(flags) || stat.nlink === 0 || !rules.isStaged(inode)) {
      return after(truncateInPlace(file, fd, 0, caller), () => new FileHandle(file, flags, claim, fd));
    }
    const handle = new StageHandle(new Stage(file, stat, caller), flags, claim);
    fs.closeSync(fd);
    return handle;
  });
}
