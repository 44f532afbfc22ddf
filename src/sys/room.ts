/**
 * Disk space that livefs holds only until a program needs it. It is given back before the program's call is made, since a
 * call that has failed half way cannot be made again.
 */
import type { FileRef, Usage } from './disk.js';
import { attempt } from './errors.js';
import { Section, withoutPinning } from './guard/section.js';

export interface Reclaimable {
  /** Something on the disk where it holds space, while it holds any. */
  place(): FileRef | undefined;
  held(): number;
  /** How many files that is. */
  count?(): number;
  /** Frees something before it returns, and gives its size. Gives 0 when nothing is left. */
  reclaim(): number;
  /** Applies its own bounds to the disk as it is now. */
  shrink(): void;
}

const LARGEST_RESERVE = 256 << 20;
const FRESH_MS = 100;
/** With less than this free, a program could fill the disk between two looks. */
const SHORT = 1 << 30;
/** The writes that the kernel makes by itself are taken to be no faster than this. */
const BYTES_PER_MS = 4 << 20;
const LOOKS_MS = { least: 10, most: 1000 };

const holders = new Set<Reclaimable>();
/** From the last look: the least free space beside a holder, and how much may be taken before the next look. */
let seen = { free: Infinity, allowance: Infinity, until: 0 };
let unseenWriters = 0;
let timer: NodeJS.Timeout | undefined;

export const reserveOf = ({ blocks, blockSize }: Usage): number => Math.min((blocks * blockSize) / 20, LARGEST_RESERVE);

/** A disk that hangs must not hold up the caller, who may be using another. */
function aside(work: () => void): void {
  withoutPinning(() => {
    const outcome: unknown = new Section().run(() => attempt(work));
    if (outcome instanceof Promise) outcome.catch(() => undefined);
  });
}

/** Where in a file the bytes go. */
interface Target {
  readonly file: FileRef;
  readonly offset: number;
}

/** The least that a range of a file will take of the disk that has `place`. What the file has already may lie within it. */
function newBytes(length: number, { file, offset }: Target, place: FileRef): number {
  const { dev, size, blocks } = file.stat();
  return dev === place.stat().dev ? Math.max(length - blocks * 512, Math.min(length, offset + length - size), 0) : 0;
}

function reclaimFrom(holder: Reclaimable, length: number, target?: Target): void {
  const place = holder.place();
  const usage = place?.statfs();
  if (!place || !usage || usage.blocks === 0) return;
  const bytes = target ? newBytes(length, target, place) : length;
  let [free, freeFiles] = [usage.availableBlocks * usage.blockSize, usage.files === 0 ? Infinity : usage.freeFiles];
  const isLow = () => free < bytes + reserveOf(usage) || freeFiles < usage.files / 100 + 1;
  // Nothing is given up for a range that cannot fit anyway.
  if (!target || bytes <= free + holder.held())
    for (let freed; isLow() && (freed = holder.reclaim()) > 0; freeFiles++) free += freed;
  seen.free = Math.min(seen.free, free);
  seen.allowance = Math.min(seen.allowance, (free - bytes) / 4, (freeFiles * usage.blockSize) / 4);
}

/** Call it before taking up to `bytes` of a disk. */
export function makeRoom(bytes: number, target?: Target): void {
  if (holders.size === 0 || ((seen.allowance -= bytes) > 0 && performance.now() < seen.until)) return;
  seen = { free: Infinity, allowance: Infinity, until: performance.now() + FRESH_MS };
  for (const holder of holders) aside(() => reclaimFrom(holder, bytes, target));
}

/** The usage of the disk `dev`, where all that would be given back counts as free. */
export function withReclaimable(usage: Usage, dev: number): Usage {
  const here = [...holders].filter((holder) => isOn(holder, dev));
  const blocks = Math.floor(here.reduce((sum, holder) => sum + holder.held(), 0) / usage.blockSize);
  const freed = Math.min(blocks, usage.blocks - usage.freeBlocks);
  const files = here.reduce((sum, holder) => sum + (holder.count?.() ?? 0), 0);
  return {
    ...usage,
    freeBlocks: usage.freeBlocks + freed,
    availableBlocks: usage.availableBlocks + freed,
    freeFiles: usage.files === 0 ? usage.freeFiles : Math.min(usage.freeFiles + files, usage.files),
  };
}

function isOn(holder: Reclaimable, dev: number): boolean {
  let found: number | undefined;
  aside(() => (found = holder.place()?.stat().dev));
  return found === dev;
}

/** Whether writes must come through livefs, so that room can be made for each. */
export function isRoomShort(): boolean {
  makeRoom(0);
  return seen.free < SHORT;
}

function keepWatch(): void {
  if (timer || unseenWriters === 0 || holders.size === 0) return;
  const look = () => {
    timer = undefined;
    if (isRoomShort()) for (const holder of holders) aside(() => holder.shrink());
    keepWatch();
  };
  timer = setTimeout(look, Math.min(Math.max(seen.free / BYTES_PER_MS, LOOKS_MS.least), LOOKS_MS.most)).unref();
}

/** Counts the open files that the kernel writes by itself. While there are any, the disk is watched. */
export function countUnseenWriter(step: 1 | -1): void {
  unseenWriters += step;
  keepWatch();
}

/** Call it whenever `holder` has taken space. */
export function tookRoom(holder: Reclaimable): void {
  holders.add(holder);
  if (seen.free >= SHORT && seen.free < Infinity) return;
  seen.until = 0;
  if (!isRoomShort()) return;
  clearTimeout(timer);
  timer = undefined;
  keepWatch();
}
