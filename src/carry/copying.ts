import type { LiveFile } from '../files/live-file.js';
import { copyExactly } from '../rewrite/redo.js';
import { closingOnFailure } from '../source/closing.js';
import { openScratch } from '../source/scratch.js';
import type { Disk } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { writeAll } from '../sys/io.js';
import type { Append } from './append-log.js';

/** Bytes from a file, or from memory. */
export type Piece = Pick<Append, 'at' | 'length' | 'bytes'>;

export const lengthOf = (pieces: Piece[]): number => pieces.reduce((sum, { length }) => sum + length, 0);

/** Writes `pieces` of the file that `from` reads one after the other. Neighbours go in one step. */
export async function copyPieces(disk: Disk, from: number, pieces: Piece[], to: number, offset: number): Promise<void> {
  const runs: { at: number; length: number; buffers?: Buffer[] }[] = [];
  for (const { at = 0, length, bytes } of pieces) {
    const last = runs.at(-1);
    if (last && (bytes ? last.buffers?.push(bytes) : !last.buffers && last.at + last.length === at))
      last.length += length;
    else runs.push({ at, length, buffers: bytes && [bytes] });
  }
  for (const { at, length, buffers } of runs) {
    if (buffers) await writeAll(to, Buffer.concat(buffers), offset);
    else await copyExactly(disk, from, at, to, offset, length);
    offset += length;
  }
}

/** A new file with no name that holds `pieces`. */
export async function gather(file: LiveFile, from: number, pieces: Piece[]): Promise<number> {
  const { fd } = await resumable(() => openScratch(file.inode));
  await closingOnFailure(fd, () => copyPieces(file.source.disk, from, pieces, fd, 0));
  return fd;
}
