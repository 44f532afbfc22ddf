/** Turns names such as `f@line` into views of `f`. Asked only when the source has no such name. */
import { constants } from 'node:fs';
import type { OwnMetrics } from '../metrics/own.js';
import type { Inode, Link } from '../source/inode.js';
import { PRIVATE_FOLDER } from '../source/private-folder.js';
import { lookAtOrSuccessor } from '../source/successor.js';
import { isSymlink } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import type { Caller, Entry, Later } from '../vfs/types.js';
import { countFollowers } from './follow/follow.js';
import { history } from './history.js';
import { LineIndexes } from './text/line-index.js';
import { findViewed, NamedFolder } from './named-folder.js';
import { VIEW_KINDS } from './registry.js';
import { scanTotals } from './text/scanner.js';
import { SourceFile } from './source-file.js';
import { keptFolder, ViewFolder } from './view-folder.js';
import { ViewNode, type ViewContext, type ViewKind } from './view-node.js';

/** A view of a symlink is a symlink to that view of its target, which the kernel then follows as the caller. */
class LinkToView extends ViewNode {
  constructor(context: ViewContext, inode: Inode, suffix: string) {
    super(context, inode, suffix, () => constants.S_IFLNK | 0o777);
    this.base.size = inode.source.statOrLast(inode).size + suffix.length;
  }

  readlink(caller: Caller): string {
    return lookAtOrSuccessor(this.inode, caller, (ref) => ref.readlink()) + this.suffix;
  }
}

function kindOf(name: string): ViewKind | undefined {
  const at = name.lastIndexOf('@');
  return at > 0 ? VIEW_KINDS.get(name.slice(at + 1)) : undefined;
}

export const isViewName = (name: string): boolean => kindOf(name) !== undefined;

export class Views {
  readonly context: ViewContext;

  constructor(parts: Omit<ViewContext, 'indexes'>, { counter, gauge }: OwnMetrics) {
    const { indexes } = (this.context = { ...parts, indexes: new LineIndexes() });
    countFollowers(parts.files.activity);
    gauge('line_index_bytes', 'Memory that line indexes hold.', () => indexes.memory);
    counter('line_scanned_bytes_total', 'Bytes searched for line endings.', () => scanTotals.bytes);
  }

  lookup(folder: Inode, name: string, caller: Caller): Later<Entry | undefined> {
    const [at, kind] = [name.lastIndexOf('@'), kindOf(name)];
    if (!kind) return undefined;
    const asked = { name, path: () => joinPath(folder.path(), name), fresh: true };
    const find = () => this.find(kind, { parent: folder, name: name.slice(0, at) }, name.slice(at), caller);
    return this.context.visibility.lookUp(asked, caller, find);
  }

  private find(kind: ViewKind, link: Link, suffix: string, caller: Caller): Later<Entry | undefined> {
    const { context } = this;
    // The real `.livefs` at the top is no file of the mount.
    const inode = link.name === PRIVATE_FOLDER && kind === history ? undefined : findViewed(link, caller);
    if (inode === undefined) return after(kind.withoutFile?.(context, link, caller), (view) => view?.entry());
    if (!inode) return undefined;
    if (isSymlink(inode.mode))
      return (kind.ofSymlink?.(context, link, caller) ?? new LinkToView(context, inode, suffix)).entry();
    if ('view' in kind) return kind.view(context, inode, link).entry();
    const child = (file: Inode, address: string) => kind.child(context, file, address);
    if (kind.byName)
      return keptFolder(inode, suffix, () => new NamedFolder(context, inode, suffix, child))
        .foundAs(link)
        .entry();
    const viewed = new SourceFile(context, inode);
    return keptFolder(inode, suffix, () => new ViewFolder(viewed, suffix, (address) => child(inode, address))).entry();
  }
}
