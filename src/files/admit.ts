/** Opening a regular file: permission first, then the share check, and only then anything that changes it. */
import fs from 'node:fs';
import { READ, WRITE } from '../sharing/modes.js';
import { Claim, type OwnShare } from '../sharing/share-table.js';
import { closingOnFailure } from '../source/closing.js';
import type { Inode, Link } from '../source/inode.js';
import type { Opened } from '../source/source.js';
import type { Stat } from '../sys/disk.js';
import { closeSoon } from '../sys/io.js';
import { codeOf, fail, Refusal } from '../vfs/errors.js';
import { executes, isFile, mayBlock, reads, writes } from '../vfs/flags.js';
import { after, interruptible, recovering, resuming, undoing } from '../vfs/later.js';
import type { Caller, Later } from '../vfs/types.js';
import { liveOf, type LiveFile, type LiveFiles } from './live-file.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_APPEND, X_OK } = fs.constants;
const O_NOATIME = (fs.constants as { O_NOATIME?: number }).O_NOATIME ?? 0;
/** An open that has to wait lets go of the file, and may have to chase it again. */
const CHASES = 8;

export interface OpenOptions {
  /** A share set to obey on top of the rules. */
  readonly share?: OwnShare;
  /** The file, already opened with the caller's rights. */
  readonly opened?: Opened;
}

/** An open that has passed its checks. */
export interface Admitted {
  readonly file: LiveFile;
  readonly flags: number;
  readonly claim: Claim;
  readonly fd: number;
}

/** The flags of livefs's own descriptor. Truncation and syncing are done by hand, at the right moment. */
export function descriptorFlags(flags: number): number {
  const access = writes(flags) ? (reads(flags) ? O_RDWR : O_WRONLY) : O_RDONLY;
  return access | (flags & (O_APPEND | O_NOATIME));
}

export function newClaim({ files, inode }: LiveFile, flags: number, caller: Caller, options: OpenOptions = {}): Claim {
  const access = (reads(flags) ? READ : 0) | (writes(flags) ? WRITE : 0);
  return new Claim(access, files.rules.shareFor(inode, access), caller, options.share);
}

/** Opens the current version with the caller's rights. Fails with ESTALE when no name leads to it. */
export function openAsCaller(files: LiveFiles, inode: Inode, flags: number, caller: Caller): Opened {
  const { source } = inode;
  if (files.damaged.has(inode))
    throw new Refusal('EIO', inode.path(), 'a rewrite of it failed half way; mount again to finish it');
  const described = (fd: number) => closingOnFailure(fd, (): Opened => [fd, source.disk.ref(fd).stat()]);
  if (executes(flags)) {
    source.at(inode, (ref) => source.as(caller, () => ref.access(X_OK)));
    return described(source.openAsServer(inode, O_RDONLY));
  }
  const byName = source.openByName(inode, descriptorFlags(flags), caller);
  if (byName) return byName;
  // This is either a name that the kernel remembers for too long, or a link in /proc/PID/fd. Only
  // the second still leads here when the kernel tries again.
  const open = inode.links.length === 0 || caller.retry ? inode.holder?.descriptor() : undefined;
  const ref = source.disk.ref(open ?? fail('ESTALE'));
  return described(source.as(caller, () => ref.reopen(descriptorFlags(flags))));
}

/** Hands `finish` a descriptor and a granted claim, in the file's turn. It keeps both unless it fails. */
export function admit<T>(
  files: LiveFiles,
  inode: Inode,
  flags: number,
  caller: Caller,
  options: OpenOptions,
  finish: (opened: Admitted, stat: Stat) => Later<T>,
): Later<T> {
  return files.using(inode, (file) => {
    const claim = newClaim(file, flags, caller, options);
    const proceed = (opened?: Opened) =>
      file.inTurn(() => {
        const [fd, stat] = opened ?? openAsCaller(files, inode, flags, caller);
        return closingOnFailure(fd, () => finish({ file, flags, claim, fd }, stat));
      });
    const unclaim = () => file.shares.release(claim);

    const opened = options.opened ?? openAsCaller(files, inode, flags, caller);
    if (!file.busy && file.shares.tryClaim(claim)) return undoing(() => proceed(opened), unclaim);
    // The file may be swapped during the wait, so it is opened again afterwards.
    closeSoon(opened[0]);
    const patience = mayBlock(flags) ? files.rules.shareWait : 0;
    const claimed = undoing(
      () => file.shares.claim(claim, patience, caller),
      () => claim.access & READ && file.listeners.forEach((listener) => listener.readerRefused?.(claim)),
    );
    return after(claimed, () =>
      undoing(() => resuming(interruptible(file.settled(), caller), proceed, caller), unclaim),
    );
  });
}

/** Runs `use` on the file or on its successor (see source/successor.ts). `use` owns the descriptor that it may be given. */
export function withFileOrSuccessor<T>(
  files: LiveFiles,
  file: Inode,
  flags: number,
  caller: Caller,
  use: (inode: Inode, opened?: Opened) => Later<T>,
): Later<T> {
  const chase = (chases: number, inode: Inode, opened?: Opened): Later<T> =>
    recovering(
      () => use(inode, opened),
      (error) => {
        const link = inode.lastLink();
        if (codeOf(error) !== 'ESTALE' || !link || chases === 0 || inode.holder?.descriptor() !== undefined)
          throw error;
        return chase(chases - 1, ...openSuccessor(files, link, flags, caller));
      },
    );
  return chase(CHASES, file);
}

function openSuccessor(files: LiveFiles, link: Link, flags: number, caller: Caller): [Inode, Opened?] {
  const { parent, name } = link;
  const { source } = parent;
  const stat = source.at(parent, (folder) => source.as(caller, () => folder.statOf(name)));
  if (!stat || !isFile(stat.mode)) fail('ESTALE');
  const opened = executes(flags)
    ? undefined
    : source.openLink(link, descriptorFlags(flags), caller, ({ mode }) => isFile(mode));
  const inode = source.adopt(parent, name, opened?.[1] ?? stat);
  if (!liveOf(inode)?.busy && !files.damaged.has(inode)) return [inode, opened];
  if (opened) fs.closeSync(opened[0]);
  return [inode];
}
