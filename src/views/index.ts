/** Turns names such as `f@line` into views of `f`. Asked only when the source has no such name. */
import { constants } from 'node:fs';
import type { OwnMetrics } from '../metrics/own.js';
import { FileNode } from '../passthrough/file-node.js';
import type { Inode } from '../passthrough/inode.js';
import { lookAtOrSuccessor } from '../passthrough/successor.js';
import { SET_NAMES } from '../sharing/modes.js';
import { listingOf } from '../stats/folder.js';
import { fail, Refusal } from '../vfs/errors.js';
import { isFile, isSymlink } from '../vfs/flags.js';
import { compileGlob } from '../vfs/globs.js';
import { splitPath, toText } from '../vfs/names.js';
import {
  CACHE_NOTHING,
  type Caching,
  type Caller,
  type Entry,
  type Handle,
  type Later,
  type Listing,
} from '../vfs/types.js';
import { AddressError, parseLineAddress, parsePartAddress } from './address.js';
import { lineContent, raw } from './content.js';
import { DrainView } from './drain.js';
import { FollowView } from './follow.js';
import { LinesView } from './line-edit.js';
import { LineIndexes } from './line-index.js';
import { ReadingView } from './reading-view.js';
import { RewriteView } from './rewrite-view.js';
import { scanTotals } from './scanner.js';
import { lastSeen, statOfViewed, ViewNode } from './view-node.js';

const VIEW_NAME = /^(.+)@(line|part|share|follow|drain|rewrite)$/s;

/** `f@line`, `f@part` or `f@share`. It lists nothing. Anyone may pass through: the file's own permissions decide. */
class ViewFolder extends ViewNode {
  constructor(
    inode: Inode,
    suffix: string,
    private readonly child: (name: string) => Entry,
  ) {
    super(inode, suffix, () => constants.S_IFDIR | 0o777);
  }

  opendir(): Later<Listing> {
    return listingOf(this.base, () => []);
  }

  lookup(name: string): Entry {
    try {
      return this.child(name);
    } catch (error) {
      throw error instanceof AddressError ? new Refusal('EINVAL', `${this.path()}/${name}`, error.message) : error;
    }
  }

  unlink(name: string, caller: Caller): Later<void> {
    const { node } = this.lookup(name);
    return node instanceof LinesView ? node.remove(caller) : fail('EPERM');
  }
}

/** The file itself, opened with a share set of the opener's choosing. */
class SharedFile extends FileNode {
  constructor(
    inode: Inode,
    private readonly share: number,
  ) {
    super(inode);
  }

  override get caching(): Caching {
    return CACHE_NOTHING;
  }

  override open(flags: number, caller: Caller): Later<Handle> {
    return super.open(flags, caller, { share: this.share });
  }
}

/** A view of a symlink is a symlink to that view of its target, which the kernel then follows as the caller. */
class LinkToView extends ViewNode {
  constructor(inode: Inode, suffix: string) {
    super(inode, suffix, () => constants.S_IFLNK | 0o777);
    this.base.size = statOfViewed(inode).size + suffix.length;
  }

  readlink(caller: Caller): string {
    return lookAtOrSuccessor(this.inode, caller, (ref) => ref.readlink()) + this.suffix;
  }
}

export class Views {
  readonly indexes = new LineIndexes();
  private readonly folders = new WeakMap<Inode, Map<string, ViewNode>>();

  constructor({ counter, gauge }: OwnMetrics) {
    gauge('line_index_bytes', 'Memory that line indexes hold.', [], () => this.indexes.memory);
    counter('line_scanned_bytes_total', 'Bytes searched for line endings.', [], () => scanTotals.bytes);
  }

  lookup(folder: Inode, name: string, caller: Caller): Entry | undefined {
    const [, base, kind] = name.includes('@') ? (VIEW_NAME.exec(name) ?? []) : [];
    if (base === undefined || kind === undefined) return undefined;
    const { source } = folder;
    const stat = source.lookInto(folder, caller, (ref) => ref.statOf(base));
    if (!stat && kind === 'follow' && /[*?[{]/.test(base))
      return new FollowView({ folder, name: base, glob: compileGlob(toText(base)) }, this.indexes).entry();
    if (!stat || !(isFile(stat.mode) || isSymlink(stat.mode))) return undefined;
    const inode = source.adopt(folder, base, stat);
    lastSeen.set(inode, stat);
    if (isSymlink(stat.mode)) return new LinkToView(inode, `@${kind}`).entry();
    if (kind === 'follow') return new FollowView({ folder, name: base }, this.indexes, inode).entry();
    if (kind === 'drain') return new DrainView(inode).entry();
    if (kind === 'rewrite') return new RewriteView(inode).entry();

    const known = this.folders.get(inode) ?? new Map<string, ViewNode>();
    const view = known.get(kind) ?? new ViewFolder(inode, `@${kind}`, (child) => this.child(inode, kind, child));
    this.folders.set(inode, known.set(kind, view));
    return view.entry();
  }

  private child(inode: Inode, kind: string, name: string): Entry {
    if (kind === 'share') return sharedFile(inode, name);
    const suffix = `@${kind}/${name}`;
    if (kind === 'part') {
      const { part, parts } = parsePartAddress(toText(name));
      return new ReadingView(inode, suffix, this.indexes, async (text) =>
        raw({ start: await text.partBoundary(part - 1, parts), end: await text.partBoundary(part, parts) }),
      ).entry();
    }
    const address = parseLineAddress(toText(name));
    if (address.kind === 'lines') return new LinesView(inode, suffix, this.indexes, address.lines).entry();
    return new ReadingView(inode, suffix, this.indexes, (text, path) =>
      lineContent(text, address, path, splitPath(inode.path())[1]),
    ).entry();
  }
}

function sharedFile(inode: Inode, name: string): Entry {
  const { source } = inode;
  if (!source.rules.driver.shareModes)
    throw new Refusal('ENOTSUP', inode.path(), 'this driver does not see each open, so it has no share modes');
  if (!SET_NAMES.includes(name)) throw new AddressError(`a share set is one of ${SET_NAMES.join(', ')}`);
  return {
    node: new SharedFile(inode, SET_NAMES.indexOf(name)),
    attr: source.attrOf(statOfViewed(inode)),
  };
}
