import type { Io } from '../sharing/file-locks.js';
import type { Claim } from '../sharing/share-table.js';
import { runDetached } from '../sys/guard/section.js';
import type { Space } from '../sys/space.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { writes } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import type { Recorded } from '../vfs/record-format.js';
import type { Attr, Caller, Handle, IoMode, Later, LockRequest, Node, Transfer } from '../vfs/types.js';
import type { LiveFile } from './live-file.js';

const MAX_READ = 1 << 20;
const scratch = Buffer.allocUnsafeSlow(MAX_READ);

export interface ReleaseListener extends Recorded {
  released(file: LiveFile): void;
}

/** What every open of a source file has: a share claim, locks, and bytes behind a descriptor. */
export abstract class BaseHandle implements Handle {
  abstract readonly node: Node;
  abstract readonly io: IoMode;
  abstract readonly fd: number;
  /** Whether locks bind this handle's reads and writes. */
  readonly mandatory: boolean;
  /** Hears of its last close. */
  @recorded accessor onRelease: ReleaseListener | undefined;
  @recorded accessor file: LiveFile;

  constructor(
    file: LiveFile,
    readonly flags: number,
    readonly claim: Claim,
  ) {
    this.file = file;
    this.mandatory = file.hasMandatoryLocks;
    file.hold();
  }

  abstract attr(): Attr;
  /** Changes the size, as `ftruncate` does. */
  abstract resize(size: number, caller: Caller): Later<void>;

  /** The file that its locks are taken on. */
  get lockedFile(): LiveFile {
    return this.file;
  }

  path(): string {
    return this.file.inode.path();
  }

  read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    this.enforceLocks({ type: 'read', offset, length: size }, transfer);
    return this.file.source.disk.read(this.fd, Math.min(size, MAX_READ), offset, scratch);
  }

  /** The kernel writes mapped pages back in its own name, so those count as the opener's. */
  protected spaceFor({ paging, caller }: Transfer): Space {
    return this.file.source.spaceOf(paging ? this.claim : caller);
  }

  /** Locks change hands between commits, so the next holder sees what the last one wrote. */
  lock(request: LockRequest, wait: boolean, caller: Caller): Later<void> {
    return after(this.file.settled(), () => this.lockedFile.locks.apply(request, this, wait, caller));
  }

  testLock(request: LockRequest): LockRequest | undefined {
    return this.lockedFile.locks.test(request);
  }

  /** POSIX: closing any descriptor of a file drops all the process's fcntl locks on it. */
  flush(_caller: Caller, owner?: bigint): Later<void> {
    this.claim.closedAt = performance.now();
    if (writes(this.flags)) checkpoint.changed(this.claim);
    if (owner === undefined || !this.holdsLocks(owner)) return undefined;
    return after(this.file.settled(), () => this.file.locks.fcntl.unlock(owner));
  }

  release(): void {
    const { file, claim: author, flags } = this;
    if (writes(flags)) file.files.changes.tell({ kind: 'close', inode: file.inode, author, flags });
    file.shares.release(this.claim);
    if (file.lockState?.involves(this)) void file.inTurn(() => runDetached(() => file.locks.unlockHandle(this)));
    this.onRelease?.released(file);
    file.letGo();
  }

  enforceLocks(io: Io, transfer?: Transfer): void {
    if (this.mandatory && !transfer?.paging) this.file.enforceLocks({ ...io, handle: this, owner: transfer?.owner });
  }

  protected holdsLocks(owner: bigint): boolean {
    return this.file.lockState?.fcntl.holdings.has(owner) ?? false;
  }
}
