/** Bringing back open files: their handles, claims and locks, and the changes that were under way. */
import { reviveIntents, Spliced, type Intent } from '../change/intent.js';
import { Renamed } from '../change/renamed.js';
import { Holding, type LockedRange, type Locker } from '../sharing/holding.js';
import type { LockTable } from '../sharing/lock-table.js';
import { Claim } from '../sharing/share-table.js';
import { Inode } from '../source/inode.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { fail } from '../vfs/errors.js';
import { fromRecorded } from '../vfs/moments.js';
import type { RecordOf, Revival } from '../vfs/revival.js';
import type { Admitted } from './admit.js';
import type { Bookmark } from './bookmark.js';
import { EndWrite } from './end-write.js';
import { FileHandle, type Freeze } from './file-handle.js';
import { LiveFile, liveOf, type LiveFiles } from './live-file.js';
import { Tail } from './tail.js';

export const RECOVERY_ORDER = { intents: 1, stages: 2, locks: 3 } as const;
/** Whatever was closed and not yet committed resumes at the time of its close. */
const AFTER_COMMITS = Number.MAX_VALUE;

export class FileRevival {
  private readonly intents: readonly Intent[];

  constructor(
    readonly revival: Revival,
    private readonly files: LiveFiles,
  ) {
    revival.define<Claim>('claim', ([, access, share, uid, gid, pid, since, closedAt, own]) =>
      Object.assign(new Claim(access, share, { uid, gid, pid }, own), { since, closedAt: fromRecorded(closedAt) }),
    );
    revival.define<Tail>('tail', ([, pid, cutTo]) => new Tail(pid, cutTo));
    // Its owner makes it.
    revival.define<Bookmark>('bookmark', (record) => record as never);
    revival.define<FileHandle>('file handle', (record) =>
      this.handle(record, (opened, freeze, follows) => new FileHandle(opened, freeze, follows)),
    );
    revival.define<EndWrite>('end write', ([, fd, appending, start, complete, written]) => {
      const write = new EndWrite(complete ? -1 : revival.descriptor(fd), appending, start);
      if (complete) return Object.assign(write, { complete, written });
      write.measure();
      return write;
    });
    revival.define<Spliced>(
      'spliced',
      ([, inode, splice]) => new Spliced(files.changes, { inode: this.file(inode).inode, splice }),
    );
    revival.define<Renamed>('renamed', ([, rename, caller]) => new Renamed(files.changes, rename, caller));
    this.intents = reviveIntents(revival, RECOVERY_ORDER.intents);
    revival.define<LockTable>('locks', (record) => this.locks(record));
    revival.define<Holding>('lock owner', (record) => this.holding(record));
    revival.define<LockedRange>(
      'locked range',
      ([, holding, type, start, end]) => void holding.add({ type, start, end }),
    );
  }

  /** It stays in use until requests are served. */
  file(inode: Inode): LiveFile {
    const file = liveOf(inode) ?? new LiveFile(this.files, inode);
    file.hold();
    this.revival.resume(AFTER_COMMITS, () => file.letGo());
    return file;
  }

  /** Whether a descriptor has the file's current version open. The file's mode and links are read from it then. */
  isCurrent(inode: Inode, fd: number): boolean {
    const stat = inode.source.disk.ref(fd).stat();
    if (inode.is(stat)) inode.become(stat);
    return inode.is(stat);
  }

  hold(file: LiveFile, claim: Claim): Claim {
    const { since } = claim;
    if (!file.shares.holders.has(claim)) file.shares.hold(claim);
    return Object.assign(claim, { since });
  }

  /** The last server may not have synced the folder after a swap, and the next `fsync` must. */
  mayBeUnsynced({ links: [link], source }: Inode): void {
    if (link) source.syncs.add(link.parent);
  }

  handle<T extends FileHandle>(
    [, inode, flags, claim, number, freeze, version, follows, mandatory, tail, onRelease]: RecordOf<FileHandle>,
    make: (opened: Admitted, freeze: Freeze | undefined, follows: boolean) => T,
  ): T {
    const [fd, file] = [this.revival.descriptor(number), this.file(inode)];
    const current = this.isCurrent(inode, fd);
    const handle = make({ file, flags, claim: this.hold(file, claim), fd }, freeze, follows);
    Object.assign(handle, { version, mandatory, tail, onRelease, current: current || handle.role !== 'reader' });
    if (tail) file.listeners.add(tail);
    if (handle.role === 'appender') this.mayBeUnsynced(inode);
    return handle;
  }

  /** Whether the last server had a record for this file ready, but had not yet decided to apply it. */
  isUntouched(ino: string): boolean {
    return this.intents.some(({ inode, proof }) => String(inode.ino) === ino && !(proof && 'certain' in proof));
  }

  private fileOf(inode: object): LiveFile {
    return this.file(inode instanceof Inode ? inode : fail('ESTALE'));
  }

  private locks([, inode, kind, holdings, onSource]: RecordOf<LockTable>): LockTable {
    const [{ revival }, file] = [this, this.fileOf(inode)];
    const table = file.locks[kind];
    if (onSource) table.onSource.resume(revival.descriptor(onSource.fd), onSource.writable);
    for (const [owner, ranges, ...facts] of holdings) {
      const holding = this.holding(['lock owner', table, owner, ...facts]);
      for (const range of ranges) holding.add(range);
    }
    checkpoint.keep(table);
    revival.recover(RECOVERY_ORDER.locks, () => {
      if (!table.holdOnSource())
        file.gaveUp({ uid: 0, pid: 0 }, 'a lock binds only the mount', new Error('a program on the source took it'));
    });
    return table;
  }

  private holding([, table, owner, pid, since, uid, weak]: RecordOf<Holding>): Holding {
    const [{ revival }, file] = [this, this.fileOf(table.file)];
    const closed: Locker = { claim: { uid, pid } };
    const holding = new Holding(table, owner, pid, closed, since);
    table.holdings.set(owner, holding);
    revival.afterwards(() => {
      holding.handle = weak.target ?? closed;
      if (weak.target instanceof FileHandle) weak.target.keepsLocksOn(file);
      // Its handle was closed, and the lock was to go once the file's commits were done.
      if (!weak.target) revival.resume(AFTER_COMMITS / 2, () => void file.inTurn(() => table.unlockHandle(closed)));
    });
    return holding;
  }
}
