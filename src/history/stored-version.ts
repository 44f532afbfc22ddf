/** Reading a version's header and bytes. */
import fs from 'node:fs';
import type { Disk } from '../sys/disk.js';
import { closeSoon, readSmall, sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { placeOf, type Store } from './store.js';
import { BLOCK, parseHeader, type Entry, type OpenVersion, type Version } from './version.js';

const { O_RDONLY } = fs.constants;
const LONGEST_HEADER = 1 << 20;

/** The `size` bytes from `offset` on. It takes over `fd`. */
export function bytesBehind(disk: Disk, fd: number, offset: number, size: number): OpenVersion {
  return {
    read: (position, length, into) =>
      disk.read(fd, Math.max(Math.min(length, size - position), 0), offset + position, into),
    release: () => closeSoon(fd),
  };
}

export function bytesInMemory(bytes: Buffer): OpenVersion {
  return { read: (position, length) => bytes.subarray(position, position + length), release: () => undefined };
}

function firstLine(fd: number): Buffer {
  const head = readSmall(fd, BLOCK, 0);
  const bytes = head.includes('\n') ? head : readSmall(fd, LONGEST_HEADER, 0);
  return bytes.subarray(0, bytes.indexOf('\n') + 1);
}

/** Gives undefined for a version that is gone, incomplete or damaged. */
export function readVersion(store: Store, entry: Entry): Version | undefined {
  const fd = attempt(() => store.top.open(placeOf(entry, 'version'), O_RDONLY));
  if (fd === undefined) return undefined;
  try {
    const line = attempt(() => firstLine(fd));
    const facts = line && parseHeader(line.toString());
    if (!facts) return undefined;
    const [place, offset] = facts.separate ? [placeOf(entry, 'content'), 0] : [placeOf(entry, 'version'), line.length];
    const present = facts.separate ? store.statOf(place)?.size : sizeOf(fd);
    if (present === undefined || present < offset + facts.size) return undefined;
    const open = () => bytesBehind(store.source.disk, store.top.open(place, O_RDONLY), offset, facts.size);
    return { time: entry.time, facts, open };
  } finally {
    fs.closeSync(fd);
  }
}
