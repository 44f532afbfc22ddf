/** Bringing back the source's nodes, and all that lies below them. */
import { FileRevival } from '../files/revive.js';
import type { Policies } from '../rewrite/open.js';
import { reviveRewrites } from '../rewrite/revive.js';
import { reviveSource } from '../source/revive.js';
import type { Source } from '../source/source.js';
import { isFile } from '../vfs/flags.js';
import type { Revival } from '../vfs/revival.js';
import { SourceNode } from './source-node.js';

export function revivePassthrough(revival: Revival, source: Source, policies: Policies): FileRevival {
  const files = new FileRevival(revival, policies.files);
  reviveSource(revival, source);
  reviveRewrites(files, policies.rewrites);
  revival.define<SourceNode>('source node', ([, inode, mayBeMapped]) => {
    const node = isFile(inode.mode) ? source.newVersion(inode) : inode.node;
    if (mayBeMapped) node.mayBeMapped = true;
    return node instanceof SourceNode ? node : undefined;
  });
  return files;
}
