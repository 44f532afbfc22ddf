/**
 * The short calls on the source, for code that has waited. On a local disk they are made at once. Where the source
 * does not answer, they wait for it without holding up the serving thread, so their callers need not know of that.
 */
import type { FileRef } from '../sys/disk.js';
import { resumable } from '../sys/guard/section.js';
import { linksOf, readSmall, sizeOf } from '../sys/io.js';
import type { Later } from '../vfs/types.js';
import { keepingMtime } from './folder-times.js';
import type { Inode } from './inode.js';
import { openScratch } from './scratch.js';
import { statAt } from './source.js';

const awaitable =
  <A extends unknown[], T>(call: (...args: A) => T) =>
  (...args: A) =>
    resumable(() => call(...args));

export const sizeOfAsync = awaitable(sizeOf);
export const linksOfAsync = awaitable(linksOf);
export const readSmallAsync = awaitable(readSmall);
export const fstatAsync = awaitable(({ source }: Inode, fd: number) => source.disk.ref(fd).stat());
export const statAsync = awaitable((inode: Inode) => inode.source.stat(inode));
export const statAtAsync = awaitable(statAt);
export const linkOfAsync = awaitable((inode: Inode) => inode.source.linkOf(inode));
export const openAsync = awaitable((inode: Inode, flags: number) => inode.source.openAsServer(inode, flags));
export const openScratchAsync = awaitable(openScratch);
export const keepingMtimeAsync = awaitable(keepingMtime) as <T>(folder: FileRef, change: () => T) => Later<T>;
