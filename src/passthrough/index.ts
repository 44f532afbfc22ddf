import { isFile, isFolder } from '../vfs/flags.js';
import { FileNode } from './file-node.js';
import { FolderNode, type Overlay } from './folder-node.js';
import { SourceNode } from './source-node.js';
import { Source, type SourceParts } from './source.js';

export function openSource(parts: Omit<SourceParts, 'makeNode'>, overlay: Overlay): Source {
  return new Source({
    ...parts,
    makeNode(inode) {
      if (isFolder(inode.mode)) return new FolderNode(inode, overlay);
      return isFile(inode.mode) ? new FileNode(inode) : new SourceNode(inode);
    },
  });
}
