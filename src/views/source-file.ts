/** A file of the source, as views read it. */
import { closeSync, constants } from 'node:fs';
import { admit, openAsCaller, withFileOrSuccessor } from '../files/admit.js';
import { FileHandle } from '../files/file-handle.js';
import { liveOf, type LiveFile } from '../files/live-file.js';
import type { Policies } from '../rewrite/open.js';
import { freezeFor, newReader } from '../rewrite/readers.js';
import { EVERYTHING } from '../sharing/modes.js';
import { Claim } from '../sharing/share-table.js';
import type { Inode } from '../source/inode.js';
import type { Stat } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { isOpenForWriting } from '../sys/linux/locks.js';
import { codeOf } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { after, interruptible } from '../vfs/later.js';
import type { Attr, Caller, Later, Transfer } from '../vfs/types.js';
import type { FileState, OpenBytes, Viewable } from './viewable.js';

const { O_RDONLY } = constants;

export const nameOf = (inode: Inode): string => inode.lastLink()?.name ?? '';

/** The first `size` bytes behind a descriptor, which stays its owner's to close. */
export class SourceBytes implements OpenBytes {
  private readonly generation: number;

  /** `stat` saves asking for it again, where it was taken just now. */
  constructor(
    readonly identity: Inode,
    readonly fd: number,
    readonly size: number,
    private readonly stat?: Stat,
  ) {
    this.generation = identity.generation;
  }

  read(position: number, length: number, into: Buffer): Later<Buffer> {
    return this.identity.source.disk.read(this.fd, length, position, into);
  }

  dataFrom(position: number): Later<number> {
    return resumable(() => {
      try {
        return this.identity.source.disk.seek?.(this.fd, position, 'data') ?? position;
      } catch (error) {
        if (!codeOf(error)) throw error;
        return codeOf(error) === 'ENXIO' ? Infinity : position;
      }
    });
  }

  isBeingWritten(): Later<boolean> {
    const held = [...(liveOf(this.identity)?.handles ?? [])].some(({ flags }) => writes(flags));
    return held || resumable(() => isOpenForWriting(this.fd) === true);
  }

  state(): FileState | undefined {
    const { identity: inode, generation } = this;
    const stat = this.stat ?? inode.source.disk.ref(this.fd).stat();
    if (!inode.is(stat) || inode.generation !== generation) return undefined;
    const hasWriter = () => [...(liveOf(inode)?.handles ?? [])].some((handle) => handle.writesAnywhere);
    return { ino: stat.ino, size: stat.size, ctime: stat.ctime, generation, hasWriter };
  }

  release(): void {}
}

/** Opened as any reader's file is: under the share modes and locks, and as it stood before a rewrite. */
export class ReaderBytes extends SourceBytes {
  constructor(
    private readonly handle: FileHandle,
    size: number,
    stat?: Stat,
  ) {
    super(handle.file.inode, handle.fd, size, stat);
    // With no `flush`, the kernel saves a request at each close. So this reader may have closed at any time.
    handle.claim.closedAt = Infinity;
  }

  toRecord() {
    return ['reader bytes', this.handle, this.size] as const;
  }

  serve(position: number, length: number, transfer: Transfer): Later<Buffer> {
    return this.handle.read(length, position, transfer);
  }

  override release(): void {
    this.handle.release();
  }
}

class PeekedBytes extends SourceBytes {
  override release(): void {
    closeSync(this.fd);
  }
}

export class SourceFile implements Viewable {
  constructor(
    private readonly policies: Policies,
    readonly inode: Inode,
    private readonly stat?: Stat,
  ) {}

  path(): string {
    return this.inode.path();
  }

  name(): string {
    return nameOf(this.inode);
  }

  attr(): Attr {
    return this.stat ?? this.inode.source.statOrLast(this.inode);
  }

  open(flags: number, caller: Caller): Later<OpenBytes> {
    const { files, rewrites } = this.policies;
    return withFileOrSuccessor(files, this.inode, O_RDONLY, caller, (inode, opened) =>
      admit(files, inode, flags, caller, { opened }, (admitted, stat) => {
        admitted.file.enforceLocks({ type: 'read', offset: 0 });
        const handle = newReader(rewrites, admitted);
        return handle.freeze ? new ReaderBytes(handle, handle.attr().size) : new ReaderBytes(handle, stat.size, stat);
      }),
    );
  }

  peek(caller: Caller): Later<OpenBytes> {
    const { files, rewrites } = this.policies;
    return withFileOrSuccessor(files, this.inode, O_RDONLY, caller, (inode, opened) =>
      after(opened ? undefined : interruptible(liveOf(inode)?.settled(), caller), () => {
        const [fd, stat] = opened ?? openAsCaller(files, inode, O_RDONLY, caller);
        const frozen = freezeFor(rewrites.of(liveOf(inode)), 0)?.size;
        return new PeekedBytes(inode, fd, Math.min(frozen ?? stat.size, stat.size), stat);
      }),
    );
  }

  access(mask: number, caller: Caller): Later<void> {
    return this.inode.node.access?.(mask, caller);
  }

  getxattr(name: string, caller: Caller): Buffer | undefined {
    return this.inode.node.getxattr?.(name, caller);
  }
}

/** A reader for a change's own use. It moves with the file through commits, and keeps hold of it if its name is taken. */
export function readerFor({ file, claim }: { file: LiveFile; claim: Claim }, admitted: number): FileHandle {
  const { disk } = file.source;
  const fd = disk.worksByDescriptor ? disk.ref(admitted).reopen(O_RDONLY) : file.open(O_RDONLY);
  return new FileHandle({ file, flags: O_RDONLY, claim: new Claim(0, EVERYTHING, claim), fd }, undefined, true);
}
