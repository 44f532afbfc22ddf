/** A version whose bytes have changed in the store is refused. */
import { Refusal } from '../vfs/errors.js';
import { after } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { checksumOf } from './checksum.js';
import { withBytes } from './stored-version.js';
import type { Version } from './version.js';

export class Damage extends Refusal {}

/** Reads it all, and gives `use` each piece that is not a hole. One with no checksum yet is checked by its size. */
export function readChecked(
  version: Version,
  path: string,
  use?: (piece: Buffer, start: number) => Later<void>,
): Later<void> {
  const { size, crc32 } = version.facts;
  const check = (sound: boolean) => {
    if (!sound) throw new Damage('EIO', path, `version ${version.time} is damaged: it does not match its checksum`);
  };
  return withBytes(version, (bytes) => {
    if (crc32 !== undefined || use || size === 0)
      return after(checksumOf(bytes, size, use), (sum) => check(sum !== undefined && sum === (crc32 ?? sum)));
    return after(bytes.read(size - 1, 1, Buffer.alloc(1)), ({ length }) => check(length === 1));
  });
}
