import type { LiveFile } from '../files/live-file.js';
import { copyExactly } from '../rewrite/redo.js';
import { openScratchAsync } from '../source/async-calls.js';
import { closingOnFailure } from '../source/closing.js';
import type { Disk } from '../sys/disk.js';
import { codeOf } from '../sys/errors.js';
import { readOffThread, writeAll } from '../sys/io.js';
import type { Append } from './append-log.js';

/** Bytes from a file, or from memory. */
export type Piece = Pick<Append, 'at' | 'length' | 'bytes'>;

export const lengthOf = (pieces: Piece[]): number => pieces.reduce((sum, { length }) => sum + length, 0);

export const isFull = (error: unknown): boolean => ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '');

/** Neighbours go in one step. */
function runsOf(pieces: Piece[]) {
  const runs: { at: number; length: number; buffers?: Buffer[] }[] = [];
  for (const { at = 0, length, bytes } of pieces) {
    const last = runs.at(-1);
    if (last && (bytes ? last.buffers?.push(bytes) : !last.buffers && last.at + last.length === at))
      last.length += length;
    else runs.push({ at, length, buffers: bytes && [bytes] });
  }
  return runs;
}

/** Writes `pieces` of the file that `from` reads one after the other. */
export async function copyPieces(disk: Disk, from: number, pieces: Piece[], to: number, offset: number): Promise<void> {
  for (const { at, length, buffers } of runsOf(pieces)) {
    if (buffers) await writeAll(to, Buffer.concat(buffers), offset);
    else await copyExactly(disk, from, at, to, offset, length);
    offset += length;
  }
}

export async function readPieces(fd: number, pieces: Piece[]): Promise<Buffer> {
  const parts: Buffer[] = [];
  for (const { at, length, buffers } of runsOf(pieces))
    parts.push(buffers ? Buffer.concat(buffers) : await readOffThread(fd, length, at));
  return Buffer.concat(parts);
}

/** A new file with no name that holds `pieces`. */
export async function gather(file: LiveFile, from: number, pieces: Piece[]): Promise<number> {
  const { fd } = await openScratchAsync(file.inode);
  await closingOnFailure(fd, () => copyPieces(file.source.disk, from, pieces, fd, 0));
  return fd;
}
