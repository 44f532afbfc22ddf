import { constants } from 'node:fs';
import { newAttr } from '../vfs/attr.js';
import { joinPath, splitPath } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import { MemoryFolder, type MemoryNode } from './folder.js';
import type { Owner } from './generated-file.js';

/** The stats tree, in which files are put by path and folders come and go as needed. */
export class StatsTree {
  readonly root: MemoryFolder;

  /** `prefix` is where the tree lies in the mount. */
  constructor(
    readonly prefix: string,
    private readonly catchUp?: () => Later<void>,
    private readonly owner?: Owner,
  ) {
    this.root = this.newFolder();
  }

  /** How `path` is shown to users: relative to the mountpoint. */
  shown(path: string): string {
    return joinPath(this.prefix, path);
  }

  get(path: string): MemoryNode | undefined {
    if (path === '') return this.root;
    const [parent, name] = splitPath(path);
    return this.folder(parent)?.children.get(name);
  }

  put<T extends MemoryNode>(path: string, node: T): T {
    const [parent, name] = splitPath(path);
    this.get(path)?.removed?.(node);
    (this.folder(parent) ?? this.put(parent, this.newFolder())).set(name, node);
    return node;
  }

  remove(path: string): void {
    const [parent, name] = splitPath(path);
    this.get(path)?.removed?.();
    const folder = this.folder(parent);
    folder?.set(name, undefined);
    if (folder?.children.size === 0 && parent !== '') this.remove(parent);
  }

  private newFolder(): MemoryFolder {
    return new MemoryFolder(newAttr(constants.S_IFDIR | 0o555, this.owner), this.catchUp);
  }

  private folder(path: string): MemoryFolder | undefined {
    const node = this.get(path);
    return node instanceof MemoryFolder ? (node as MemoryFolder) : undefined;
  }
}
