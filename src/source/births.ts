import type { Stat } from '../sys/disk.js';

const KEPT = 100_000;

/** A swap makes a new inode, and no call sets a birth time. So the mount remembers those of the files it replaced. */
export class Births {
  /** By the inode number and birth time that a file really has. The least recently swapped comes first. */
  private readonly shown = new Map<string, bigint>();

  of({ ino, birth }: Pick<Stat, 'ino' | 'birth'>): bigint {
    return this.shown.get(`${ino} ${birth}`) ?? birth;
  }

  pass(from: Pick<Stat, 'ino' | 'birth'>, to: Stat): void {
    this.shown.set(`${to.ino} ${to.birth}`, this.of(from));
    this.shown.delete(`${from.ino} ${from.birth}`);
    for (const oldest of this.shown.keys()) if (this.shown.size <= KEPT || !this.shown.delete(oldest)) break;
  }
}
