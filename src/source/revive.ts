/** Bringing back the identities and names that an earlier server knew. Nothing here looks at the disk. */
import type { Stat } from '../sys/disk.js';
import type { Revival } from '../vfs/revival.js';
import type { InodeTable } from './inode-table.js';
import { Inode } from './inode.js';
import type { Source } from './source.js';

export function reviveSource(revival: Revival, source: Source): void {
  const { table } = source;
  const newest = new Map<bigint, bigint>();

  revival.define<InodeTable>('devices', ([, devices]) => {
    for (const dev of devices) table.numberOf({ dev, ino: 0n });
    return table;
  });

  revival.define<Inode>('source inode', ([, dev, ino, birth, mode, nlink, current, parent, name, rare]) => {
    if (!parent && rare?.isTop) return source.root;
    const inode = new Inode(source, { dev, ino, birth, mode, nlink } as Stat);
    inode.links = parent && name !== undefined ? [{ parent, name }, ...(rare?.links ?? [])] : [];
    [inode.formerLink, inode.lastStat] = [rare?.formerLink, rare?.lastStat];
    inode.node = source.newVersion(inode);
    revival.afterwards(() => (inode.node = current.target ?? inode.node));
    // A file that has gone may have left its number to another.
    const number = table.numberOf(inode);
    if (nlink === 0 || birth < (newest.get(number) ?? 0n)) return inode;
    newest.set(number, birth);
    table.add(inode);
    return inode;
  });
}
