/** Going through a version's bytes: to sum them, compare them or copy them. */
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { after } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import type { OpenVersion } from './version.js';

const PIECE = 1 << 20;
const ZEROS = Buffer.alloc(PIECE);

const isZeros = (piece: Buffer) => piece.equals(ZEROS.subarray(0, piece.length));
const pieceAt = (offset: number) => offset - (offset % PIECE);

/** Pieces of nothing but zeros are left out, so that a hole need not be read. */
export const addToChecksum = (sum: number, piece: Buffer): number => (isZeros(piece) ? sum : crc32(piece, sum));

/**
 * Calls `visit` with the start and length of each piece in which one of `all` may have data, until it gives false.
 * Gives whether it came to the end. Other requests are served between pieces.
 */
export function eachPiece(
  all: readonly OpenVersion[],
  size: number,
  visit: (start: number, length: number) => Later<boolean>,
): Later<boolean> {
  if (size <= PIECE) return size === 0 || visit(0, size);
  const next = (from: number) => pieceAt(Math.min(...all.map((bytes) => bytes.nextData?.(from) ?? from), size - 1));
  return (async () => {
    for (let start = 0; start < size; start += PIECE) {
      start = Math.max(next(start), start);
      if (!(await visit(start, Math.min(PIECE, size - start)))) return false;
      await yieldToLoop();
    }
    return true;
  })();
}

const bufferFor = (size: number) => Buffer.allocUnsafe(Math.min(size, PIECE));

/** `use` is given each piece that counts. A content that is too short has no checksum. */
export function checksumOf(
  bytes: OpenVersion,
  size: number,
  use?: (piece: Buffer, start: number) => Later<void>,
): Later<number | undefined> {
  const buffer = bufferFor(size);
  let sum = 0;
  const add = (start: number, length: number) =>
    after(bytes.read(start, length, buffer), (piece) => {
      if (piece.length < length || isZeros(piece)) return piece.length === length;
      sum = crc32(piece, sum);
      return after(use?.(piece, start), () => true);
    });
  return after(eachPiece([bytes], size, add), (whole) => (whole ? sum : undefined));
}

/** Whether both have the same first `size` bytes. */
export function startAlike(one: OpenVersion, other: OpenVersion, size: number): Later<boolean> {
  const [first, second] = [bufferFor(size), bufferFor(size)];
  return eachPiece([one, other], size, (start, length) =>
    after(one.read(start, length, first), (ones) =>
      after(other.read(start, length, second), (others) => ones.length === length && ones.equals(others)),
    ),
  );
}
