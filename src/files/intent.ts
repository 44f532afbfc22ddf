/**
 * A change on the disk, with all that follows from it in memory, as one step for a server that takes over.
 *
 * The intent is committed before the act, with a way to tell whether that was done. What follows is one function that
 * does not wait, and is committed together with the intent's end. So the next server finds either nothing left to do,
 * or the intent, and then runs that same function or undoes the preparations.
 */
import type { Inode, Link } from '../source/inode.js';
import { statAt } from '../source/source.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import type { Recorded } from '../vfs/record-format.js';
import type { Caller } from '../vfs/types.js';
import type { Splice } from './listener.js';
import type { LiveFile } from './live-file.js';

export type Proof =
  /** A record on the disk has the rest of it, and is finished first. */
  { readonly certain: true } | { readonly shorterThan: number } | { readonly link: Link; readonly ino: bigint };

export interface Outcome extends Recorded {
  tookEffect(): void;
  /** In a later server, first: does what the earlier one may not have come to, whether or not the act was `done`. */
  mend?(done: boolean, link?: Link): void;
}

/** Whoever must not ask for the same change twice: a request, usually. */
export type Asker = Pick<Caller, 'note' | 'noted'>;

export const wasDoneFor = ({ noted }: Asker): boolean => noted instanceof Intent && noted.done;

export class Intent {
  done = false;

  constructor(
    readonly inode: Inode,
    /** Undefined once it is over. */
    public outcome: Outcome | undefined,
    asker?: Asker,
    public proof?: Proof,
  ) {
    if (!outcome) return;
    asker?.note?.(this);
    checkpoint.keep(this);
    checkpoint.commit();
  }

  toRecord() {
    return ['intent', this.inode, this.outcome, this.proof, this.done] as const;
  }

  expect(proof: Proof): void {
    this.proof = proof;
    checkpoint.changed(this);
    checkpoint.commit();
  }

  finish(): void {
    const { outcome } = this;
    this.done = true;
    this.end();
    outcome?.tookEffect();
    checkpoint.commit();
  }

  /** It does no harm after `finish`. */
  end(): void {
    if (!this.outcome) return;
    this.outcome = this.proof = undefined;
    checkpoint.changed(this);
    checkpoint.drop(this);
  }

  /** For a later server. */
  resolve(): void {
    const done = this.isProven();
    try {
      this.outcome?.mend?.(done, this.proof && 'link' in this.proof ? this.proof.link : undefined);
      if (done) this.finish();
    } finally {
      this.end();
      checkpoint.commit();
    }
  }

  private isProven(): boolean {
    const { proof, inode } = this;
    const { source } = inode;
    if (!proof || 'certain' in proof) return proof !== undefined;
    if ('shorterThan' in proof) return (attempt(() => source.stat(inode).size) ?? Infinity) < proof.shorterThan;
    return statAt(proof.link)?.ino === proof.ino;
  }
}

/** The outcome of a change in place that only the file's listeners need to hear of. */
export class Spliced implements Outcome {
  constructor(
    private readonly file: LiveFile,
    private readonly splice: Splice,
  ) {}

  toRecord() {
    return ['spliced', this.file.inode, this.splice] as const;
  }

  tookEffect(): void {
    this.file.afterSplice(this.splice);
  }
}
