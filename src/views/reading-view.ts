import { closeSync, constants } from 'node:fs';
import type { FileHandle } from '../passthrough/file-handle.js';
import type { Inode } from '../passthrough/inode.js';
import { admit, newReader, openAsCaller } from '../passthrough/open.js';
import { withFileOrSuccessor } from '../passthrough/successor.js';
import { freezeFor } from '../rewrite/readers.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { interruptible } from '../vfs/later.js';
import type { Attr, Caller, Handle, Later } from '../vfs/types.js';
import type { Content } from './content.js';
import type { LineIndexes } from './line-index.js';
import { TextFile } from './text-file.js';
import { READ_ONLY, ViewNode } from './view-node.js';

const { O_RDONLY, O_NONBLOCK } = constants;

/** Opens the file under a view as any reader would: with the caller's rights, and under the share modes. */
export function openReader(viewed: Inode, flags: number, caller: Caller): Later<FileHandle> {
  return withFileOrSuccessor(viewed, O_RDONLY, caller, (inode, opened) =>
    admit(inode, O_RDONLY | (flags & O_NONBLOCK), caller, { opened }, (file, claim, fd) => {
      if (inode.source.rules.hasMandatoryLocks(inode)) file.enforceLocks({ type: 'read', offset: 0 });
      return newReader(file, O_RDONLY, claim, fd);
    }),
  );
}

/** A view whose content is worked out from the file at each open. */
export class ReadingView extends ViewNode {
  constructor(
    inode: Inode,
    suffix: string,
    protected readonly indexes: LineIndexes,
    private readonly resolve: (text: TextFile, path: string) => Promise<Content>,
    mode = READ_ONLY,
  ) {
    super(inode, suffix, mode);
  }

  override async getattr(caller: Caller): Promise<Attr> {
    return withFileOrSuccessor(this.inode, O_RDONLY, caller, async (inode, opened) => {
      if (!opened) await interruptible(inode.live?.settled(), caller);
      const [fd, { size }] = opened ?? openAsCaller(inode, O_RDONLY, caller);
      try {
        const limit = Math.min((inode.live && freezeFor(inode.live, 0)?.size) ?? size, size);
        return this.attrWithSize(
          (await this.resolve(new TextFile(inode, this.indexes, fd, limit, caller), this.path())).size,
        );
      } finally {
        closeSync(fd);
      }
    });
  }

  async open(flags: number, caller: Caller): Promise<Handle> {
    if (writes(flags)) fail('EACCES');
    const reader = await openReader(this.inode, flags, caller);
    try {
      const content = await this.resolve(
        new TextFile(reader.file.inode, this.indexes, reader.fd, reader.attr().size, caller),
        this.path(),
      );
      return {
        node: this,
        io: 'private',
        path: () => this.path(),
        attr: () => this.attrWithSize(content.size),
        read: (size, offset, transfer) => content.read(reader, size, offset, transfer),
        flush: (closer) => reader.flush(closer),
        release: () => reader.release(),
      };
    } catch (error) {
      reader.release();
      throw error;
    }
  }
}
