/** `f@share/SET`: the file itself, opened with a share set of the opener's choosing. */
import { constants } from 'node:fs';
import { FileNode } from '../passthrough/file-node.js';
import { SET_NAMES } from '../sharing/modes.js';
import type { Inode } from '../source/inode.js';
import { attempt, Refusal } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { CACHE_NOTHING, type Caching, type Caller, type Handle, type Later } from '../vfs/types.js';
import { AddressError } from './read/address.js';
import type { ViewContext, ViewKind } from './view-node.js';

class SharedFile extends FileNode {
  constructor(
    private readonly context: ViewContext,
    inode: Inode,
    private readonly share: number,
  ) {
    super(context, inode);
    // A record would make it a plain node of the file. Without one, it is looked up again.
    Object.assign(this, { toRecord: undefined });
  }

  override get caching(): Caching {
    return CACHE_NOTHING;
  }

  override open(flags: number, caller: Caller): Later<Handle> {
    if (writes(flags)) this.context.visibility.checkEditor(this.inode.path(), caller);
    const { uid } = this.inode.source.statOrLast(this.inode);
    // Whoever may write to a file can do worse than hold it. A mere reader must not lock its owner out.
    const mayWrite =
      caller.uid === 0 || caller.uid === uid || attempt(() => (this.access(constants.W_OK, caller), true));
    return super.open(flags, caller, { share: { set: this.share, spares: mayWrite ? undefined : uid } });
  }
}

export const share: ViewKind = {
  child(context, inode, name) {
    if (!context.files.rules.driver.shareModes)
      throw new Refusal('ENOTSUP', inode.path(), 'this driver does not see each open, so it has no share modes');
    if (!SET_NAMES.includes(name)) throw new AddressError(`a share set is one of ${SET_NAMES.join(', ')}`);
    const attr = inode.source.attrOf(inode.source.statOrLast(inode));
    return { node: new SharedFile(context, inode, SET_NAMES.indexOf(name)), attr };
  },
};
