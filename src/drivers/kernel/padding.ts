/**
 * The zeros that follow the end of a file in its last cached page.
 *
 * An append passes the page cache by. When the kernel hears of it, it raises the size first and drops the page afterwards,
 * and a reader in between is given the zeros for the new bytes. So the page is dropped before anyone is told the new size.
 */
import { within } from '../../vfs/later.js';
import type { Later, Node } from '../../vfs/types.js';
import type { Context } from './context.js';
import type { KernelInode, Use } from './inode.js';
import type { OpenFile } from './open-file.js';

/** Those who wait hold locks, and whoever drops pages may be waiting for one of them. */
const LONGEST_WAIT_MS = 250;

/** Notes a READ into the page cache that came back short, at `end`. */
export function notePadding({ use }: KernelInode, end: number): void {
  if (use) use.paddedFrom = end;
}

/** After a write through `writer`. Gives what its answer has to wait for. */
export function dropPadding({ inodes, wire }: Context, writer: OpenFile): Later<unknown> {
  let drops: Promise<void>[] | undefined;
  for (const { id, use } of inodes.of(writer.handle.node)) {
    if (use?.paddedFrom === undefined || (id === writer.inode.id && !writer.uncached)) continue;
    (drops ??= []).push(announce(use, wire.dropPages(id, use.paddedFrom)));
    use.paddedFrom = undefined;
  }
  return drops && Promise.all(drops);
}

/** The drop that is under way for a node, before which the kernel must not be given an entry for it. */
export const unpadding = ({ inodes }: Context, node: Node): Later<void> =>
  inodes.of(node).find(({ use }) => use?.unpadding !== undefined)?.use?.unpadding;

async function announce(use: Use, drop: Promise<void>): Promise<void> {
  const waited = (use.unpadding = within(LONGEST_WAIT_MS, drop, () => undefined));
  await waited;
  if (use.unpadding === waited) use.unpadding = undefined;
}
