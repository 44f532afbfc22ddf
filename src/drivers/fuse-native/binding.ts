import type { Attr, Usage } from '../../vfs/types.js';
import type { Capability } from '../capabilities.js';
import type { Operations } from './operations.js';

/** An operation as a binding calls it: its arguments, and last a callback that takes a negative errno or a result. */
export type Callback = (code: number, result?: unknown) => void;
export type Handlers = Record<keyof Operations, (...args: unknown[]) => void>;

export interface Mounted {
  mount(): Promise<void>;
  /** The thread behind the operation being called, or 0. */
  callerPid(): number;
}

/** What differs between fuse-native and fuse-napi. */
export interface Binding {
  readonly name: 'fuse-native' | 'fuse-napi';
  readonly capabilities: Record<'linux' | 'darwin', Capability[]>;
  /** It gives no `blksize`: macFUSE would take that for the size of its reads and writes, in place of its own. */
  stat(attr: Attr): object;
  statfs(usage: Usage): object;
  create(mountpoint: string, handlers: Handlers, mountOptions: string[]): Mounted;
}

export function statfsFields({
  blockSize,
  blocks,
  freeBlocks,
  availableBlocks,
  files,
  freeFiles,
}: Usage): Record<string, number> {
  return {
    bsize: blockSize,
    frsize: blockSize,
    blocks,
    bfree: freeBlocks,
    bavail: availableBlocks,
    files,
    ffree: freeFiles,
    favail: freeFiles,
    namemax: 255,
  };
}
