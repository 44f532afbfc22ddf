/** What becomes of a rewrite, decided from facts alone. */
import { FsError } from '../vfs/errors.js';
import type { DiscardReason } from './rewrites.js';

export interface CloseFacts {
  /** The program never got its descriptor, or the mount is stopping. */
  readonly abandoned: boolean;
  readonly failed: boolean;
  /** The signal that left it unfinished. */
  readonly killedBy?: number;
  /** It is empty, and a share mode refused a reader who may have been feeding it. */
  readonly emptyForWantOfInput: boolean;
}

/** A discard has a `cause` where its writer cannot have heard of it. */
export type Verdict =
  | { readonly discard?: undefined; readonly cause?: undefined }
  | { readonly discard: DiscardReason; readonly cause?: Error };

export function verdictAtClose({ abandoned, failed, killedBy, emptyForWantOfInput }: CloseFacts): Verdict {
  if (abandoned) return { discard: 'abandoned' };
  if (failed) return { discard: 'failed' };
  if (killedBy !== undefined)
    return { discard: 'killed', cause: new FsError('EINTR', `the writer was killed by signal ${killedBy}`) };
  const refused = 'a share mode kept the writer from reading the file, and it wrote nothing';
  return emptyForWantOfInput ? { discard: 'failed', cause: new FsError('EBUSY', refused) } : {};
}

export interface EmptyFacts {
  readonly wrote: boolean;
  /** Another rewrite wrote something, and ended while this one was open. */
  readonly overlapped: boolean;
  /** There is nothing that it would remove. */
  readonly replacesNothing: boolean;
}

/**
 * Whether a closed rewrite with no content leaves the file alone. After `cmd > f 2> f`, the silent one must
 * not erase the other. And `exec 9> lockfile` must keep the inode that programs on the source are waiting on.
 */
export const leavesAlone = (facts: EmptyFacts): boolean => facts.replacesNothing || (facts.overlapped && !facts.wrote);

export interface MethodFacts {
  readonly canCopyMetadata: boolean;
  readonly links: number;
  /** Programs that write at offsets, or take turns by locks, all have to go on sharing one inode. */
  readonly sharedInPlace: boolean;
  /** A program on the source itself has the file locked, or open for writing. */
  readonly usedBehindTheMount: boolean;
}

/** A swap is the cheaper, and is chosen unless it would lose something. */
export function commitMethod(facts: MethodFacts): 'swap' | 'copy' {
  const loses = !facts.canCopyMetadata || facts.links !== 1 || facts.sharedInPlace || facts.usedBehindTheMount;
  return loses ? 'copy' : 'swap';
}

export interface WriteFacts {
  readonly displaced: boolean;
  readonly otherRewrites: boolean;
  readonly reachesAppends: boolean;
}

/** A published rewrite goes back to a scratch file rather than overwrite someone's append or rewrite. */
export const mustRestage = (facts: WriteFacts): boolean =>
  facts.displaced || facts.otherRewrites || facts.reachesAppends;
