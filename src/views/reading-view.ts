import { closeSync, constants } from 'node:fs';
import { admit, openAsCaller, withFileOrSuccessor } from '../files/admit.js';
import type { FileHandle } from '../files/file-handle.js';
import { liveOf } from '../files/live-file.js';
import { freezeFor, newReader } from '../rewrite/readers.js';
import type { Inode } from '../source/inode.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { interruptible } from '../vfs/later.js';
import { toText } from '../vfs/names.js';
import type { Attr, Caller, Handle, Later } from '../vfs/types.js';
import { parsePartAddress } from './address.js';
import { raw, type Content } from './content.js';
import { TextFile } from './text-file.js';
import { READ_ONLY, ViewNode, type ViewContext, type ViewKind } from './view-node.js';

const { O_RDONLY, O_NONBLOCK } = constants;

/** Opens the file under a view as any reader would: with the caller's rights, and under the share modes. */
export function openReader(
  { files, rewrites }: ViewContext,
  viewed: Inode,
  flags: number,
  caller: Caller,
): Later<FileHandle> {
  return withFileOrSuccessor(files, viewed, O_RDONLY, caller, (inode, opened) =>
    admit(files, inode, O_RDONLY | (flags & O_NONBLOCK), caller, { opened }, (admitted) => {
      admitted.file.enforceLocks({ type: 'read', offset: 0 });
      return newReader(rewrites, admitted);
    }),
  );
}

/** A view whose content is worked out from the file at each open. */
export class ReadingView extends ViewNode {
  constructor(
    context: ViewContext,
    inode: Inode,
    suffix: string,
    private readonly resolve: (text: TextFile, path: string) => Promise<Content>,
    mode = READ_ONLY,
  ) {
    super(context, inode, suffix, mode);
  }

  override async getattr(caller: Caller): Promise<Attr> {
    const { files, rewrites, indexes } = this.context;
    return withFileOrSuccessor(files, this.inode, O_RDONLY, caller, async (inode, opened) => {
      if (!opened) await interruptible(liveOf(inode)?.settled(), caller);
      const [fd, { size }] = opened ?? openAsCaller(files, inode, O_RDONLY, caller);
      try {
        const limit = Math.min(freezeFor(rewrites.of(liveOf(inode)), 0)?.size ?? size, size);
        return this.attrWithSize(
          (await this.resolve(new TextFile(inode, indexes, fd, limit, caller), this.path())).size,
        );
      } finally {
        closeSync(fd);
      }
    });
  }

  async open(flags: number, caller: Caller): Promise<Handle> {
    if (writes(flags)) fail('EACCES');
    const reader = await openReader(this.context, this.inode, flags, caller);
    try {
      const content = await this.resolve(
        new TextFile(reader.file.inode, this.context.indexes, reader.fd, reader.attr().size, caller),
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

export const part: ViewKind = {
  child(context, inode, name) {
    const { part, parts } = parsePartAddress(toText(name));
    return new ReadingView(context, inode, `@part/${name}`, async (text) =>
      raw({ start: await text.partBoundary(part - 1, parts), end: await text.partBoundary(part, parts) }),
    ).entry();
  },
};
