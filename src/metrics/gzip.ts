/** Compresses a scrape. Most of its pieces are the very ones of the last scrape, and those are compressed once. */
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { due, sliced, type Steps } from './steps.js';

const deflate = promisify(zlib.deflateRaw);
/** After a sync flush, the blocks of another deflate stream can follow. */
const OPEN_ENDED = {
  level: zlib.constants.Z_BEST_SPEED,
  finishFlush: zlib.constants.Z_SYNC_FLUSH,
  chunkSize: 256 << 10,
};
const HEADER = Buffer.from([0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3]);
const LAST_BLOCK = Buffer.from([3, 0]);
/** Pieces are joined up to this size, since short ones compress badly. */
const RUN_BYTES = 64 << 10;
const AT_ONCE = 2;

interface Run {
  readonly pieces: readonly Buffer[];
  readonly packed: Buffer;
}

/** Under its first piece. */
const runs = new WeakMap<Buffer, Run>();
const seen = new WeakSet<Buffer>();

/** Known runs, and between them the pieces of new ones. Pieces that come back are kept apart from those that do not. */
function split(pieces: readonly Buffer[]): (Run | Buffer[])[] {
  const parts: (Run | Buffer[])[] = [];
  let [open, size, lasting] = [undefined as Buffer[] | undefined, 0, false];
  for (let at = 0, piece = pieces[0]; piece; piece = pieces[at]) {
    const known = runs.get(piece);
    if (known?.pieces.every((each, index) => each === pieces[at + index])) {
      parts.push(known);
      [open, at] = [undefined, at + known.pieces.length];
      continue;
    }
    if (!open || size >= RUN_BYTES || lasting !== seen.has(piece)) {
      [open, size, lasting] = [[], 0, seen.has(piece)];
      parts.push(open);
    }
    open.push(piece);
    seen.add(piece);
    size += piece.length;
    at++;
  }
  return parts;
}

async function pack(pieces: Buffer[]): Promise<Buffer> {
  // The result is a small part of a large buffer.
  const packed = Buffer.from(await deflate(Buffer.concat(pieces), OPEN_ENDED));
  if (pieces[0]) runs.set(pieces[0], { pieces, packed });
  return packed;
}

function* trailerOf(pieces: readonly Buffer[]): Steps<Buffer> {
  let [sum, size] = [0, 0];
  for (const piece of pieces) {
    [sum, size] = [zlib.crc32(piece, sum), size + piece.length];
    if (due(piece.length >> 10)) yield;
  }
  const trailer = Buffer.alloc(8);
  trailer.writeUInt32LE(sum, 0);
  trailer.writeUInt32LE(size % 2 ** 32, 4);
  return trailer;
}

export async function gzip(pieces: readonly Buffer[]): Promise<Buffer[]> {
  const parts = split(pieces);
  const packed = parts.map((part) => ('packed' in part ? part.packed : LAST_BLOCK));
  // The thread pool also serves files, so only a few of its threads are taken.
  const queue = parts.entries();
  const work = async () => {
    for (const [index, part] of queue) if (!('packed' in part)) packed[index] = await pack(part);
  };
  const [trailer] = await Promise.all([sliced(trailerOf(pieces)), ...Array.from({ length: AT_ONCE }, work)]);
  return [HEADER, ...packed, LAST_BLOCK, trailer];
}
