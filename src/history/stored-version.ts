/** Reading a version's header and bytes. */
import fs from 'node:fs';
import type { Disk } from '../sys/disk.js';
import { closeSoon, readSmall, sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { ensuring } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { placeOf, type Store } from './store.js';
import { BLOCK, parseHeader, type Entry, type OpenVersion, type Version } from './version.js';

const { O_RDONLY } = fs.constants;
const LONGEST_HEADER = 1 << 20;

/** The `size` bytes from `offset` on. It takes over `fd`, unless nobody calls `release`. */
export function bytesBehind(disk: Disk, fd: number, offset: number, size: number): OpenVersion {
  return {
    read: (position, length, into) =>
      disk.read(fd, Math.max(Math.min(length, size - position), 0), offset + position, into),
    nextData: (position) =>
      (attempt(() => disk.seek?.(fd, offset + position, 'data') ?? 0, ['ENXIO']) ?? Infinity) - offset,
    release: () => closeSoon(fd),
  };
}

export function bytesInMemory(bytes: Buffer): OpenVersion {
  return { read: (position, length) => bytes.subarray(position, position + length), release: () => undefined };
}

export function withBytes<T>(version: Pick<Version, 'open'>, use: (bytes: OpenVersion) => Later<T>): Later<T> {
  const bytes = version.open();
  return ensuring(
    () => use(bytes),
    () => bytes.release(),
  );
}

export function firstLine(fd: number, offset = 0): Buffer {
  const head = readSmall(fd, BLOCK / 4, offset);
  const bytes = head.includes('\n') ? head : readSmall(fd, LONGEST_HEADER, offset);
  return bytes.subarray(0, bytes.indexOf('\n') + 1);
}

/** Gives undefined for a version that is gone or incomplete, or whose header is damaged. */
export function readVersion(store: Store, entry: Entry): Version | undefined {
  const fd = attempt(() => store.top.open(placeOf(entry, 'version'), O_RDONLY));
  if (fd === undefined) return undefined;
  try {
    const line = attempt(() => firstLine(fd));
    const header = line && parseHeader(line.toString());
    if (!header) return undefined;
    const { separate, size } = header;
    const [place, offset] = separate ? [placeOf(entry, 'content'), 0] : [placeOf(entry, 'version'), line.length];
    const present = separate ? store.statOf(place)?.size : sizeOf(fd);
    if (present === undefined || present < offset + size) return undefined;
    const late = separate ? /^(\d+)\n/.exec(firstLine(fd, line.length).toString())?.[1] : undefined;
    const facts = late === undefined ? header : { ...header, crc32: Number(late) };
    const open = () => bytesBehind(store.source.disk, store.top.open(place, O_RDONLY), offset, size);
    return { time: entry.time, kind: 'file', facts, entry, place, open };
  } finally {
    fs.closeSync(fd);
  }
}
