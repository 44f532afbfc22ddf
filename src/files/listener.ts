/** How the layers above follow an open file, which knows none of them. */
import type { Splice } from '../change/change.js';
import type { Claim } from '../sharing/share-table.js';

/** Where an offset at or after the splice's start comes to lie. */
export function moved(offset: number, { start, end, length }: Splice): number {
  return start + length + Math.max(offset - end, 0);
}

export interface Descriptor {
  readonly fd: number;
  /** False once a rewrite has left it behind with the old content. */
  current: boolean;
}

export interface FileListener {
  /** True while the kernel may cache nothing about the file, as when a `close()` could change its content. */
  readonly unsettled?: boolean;
  /** Its own descriptor of the file. */
  readonly base?: Descriptor;
  /** Whether it must `save` before this splice. */
  losesBytesTo?(splice: Splice): boolean;
  /** `fd` reads the file as it is before the splice, which may yet fail. */
  save?(fd: number, splice: Splice): Promise<void>;
  /** The splice has taken effect. */
  follow?(splice: Splice): void;
  /** An append is about to land at `offset`. */
  appending?(offset: number): void;
  /** A share mode kept someone from reading the file. */
  readerRefused?(claim: Claim): void;
}
