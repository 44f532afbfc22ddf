/**
 * A change on the disk, with all that follows from it in memory, as one step for a server that takes over.
 *
 * The intent is committed before the act, with a way to tell whether that was done. What follows is one function that
 * does not wait, and is committed together with the intent's end. So the next server finds either nothing left to do,
 * or the intent, and then runs that same function or undoes the preparations.
 */
import type { Inode, Link } from '../source/inode.js';
import { statAt } from '../source/source.js';
import { pinSection } from '../sys/guard/section.js';
import { SERVER } from '../vfs/attr.js';
import { callerFor } from '../vfs/callers.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import { after, ensuring } from '../vfs/later.js';
import type { Recorded } from '../vfs/record-format.js';
import type { Revival } from '../vfs/revival.js';
import type { Caller, Later } from '../vfs/types.js';
import type { Changes } from './apply.js';
import type { Splice, SpliceChange } from './change.js';

export type Proof =
  /** A record on the disk has the rest of it, and is finished first. */
  { readonly certain: true } | { readonly shorterThan: number } | { readonly link: Link; readonly ino: bigint };

export interface Outcome extends Recorded {
  tookEffect(): void;
  /** In a later server, first: does what the earlier one may not have come to, whether or not the act was `done`. */
  recover?(done: boolean, link?: Link): void;
}

/** Whoever must not ask for the same change twice: a request, usually. */
export type Asker = Pick<Caller, 'note' | 'noted'>;

/** How a change is made. `act` may finish the intent itself, where nothing must come between the two. */
export interface Plan {
  readonly outcome: Outcome;
  readonly asker?: Asker;
  readonly proof?: Proof;
  readonly act: (intent: Intent) => Later<void>;
}

function begin(inode: Inode, { outcome, asker, proof }: Omit<Plan, 'act'>): Intent {
  const intent = new Intent(inode, outcome, proof);
  asker?.note?.(intent);
  checkpoint.keep(intent);
  checkpoint.commit();
  return intent;
}

export function withIntent(inode: Inode, plan: Plan): Later<void> {
  const intent = begin(inode, plan);
  return ensuring(
    () => after(plan.act(intent), () => intent.finish()),
    () => intent.end(),
  );
}

/** For a preparation that takes itself back. If the server is killed during it, the next has `outcome` do that. */
export function undoingAfterCrash<T>(inode: Inode, outcome: Outcome, work: () => T): T {
  const intent = begin(inode, { outcome });
  return ensuring(work, () => intent.end()) as T;
}

/** Brings back the intents that were under way. Gives them as they come. */
export function reviveIntents(revival: Revival, order: number): readonly Intent[] {
  const intents: Intent[] = [];
  revival.define<Intent>('intent', ([, inode, outcome, proof, done]) => {
    const intent = Object.assign(new Intent(inode, outcome, proof), { done });
    if (!outcome) return intent;
    checkpoint.keep(intent);
    // One that began later lies within the other, as a rename does within the carrying of appends.
    revival.recover(order + 1 / (intents.push(intent) + 1), () => intent.resolve());
    return intent;
  });
  return intents;
}

export const wasDoneFor = ({ noted }: Asker): boolean => noted instanceof Intent && noted.done;

export class Intent {
  @recorded accessor done = false;
  /** Undefined once it is over. */
  @recorded accessor outcome: Outcome | undefined;
  @recorded accessor proof: Proof | undefined;

  constructor(
    readonly inode: Inode,
    outcome: Outcome | undefined,
    proof?: Proof,
  ) {
    this.outcome = outcome;
    this.proof = proof;
  }

  toRecord() {
    return ['intent', this.inode, this.outcome, this.proof, this.done] as const;
  }

  expect(proof: Proof): void {
    this.proof = proof;
    checkpoint.commit();
  }

  finish(): void {
    const { outcome } = this;
    if (!outcome) return;
    // What follows must not be run twice, even if the source stops answering during it.
    pinSection();
    this.done = true;
    this.end();
    outcome.tookEffect();
    checkpoint.commit();
  }

  /** It does no harm after `finish`. */
  end(): void {
    if (!this.outcome) return;
    this.outcome = this.proof = undefined;
    checkpoint.drop(this);
  }

  /** For a later server. */
  resolve(): void {
    const done = this.isProven();
    try {
      this.outcome?.recover?.(done, this.proof && 'link' in this.proof ? this.proof.link : undefined);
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

/** The outcome of a change in place that needs only telling. */
export class Spliced implements Outcome {
  constructor(
    protected readonly changes: Changes,
    readonly change: Pick<SpliceChange, 'inode' | 'splice'> & Partial<SpliceChange>,
  ) {}

  toRecord(): readonly [kind: 'spliced' | 'kept in place', Inode, Splice, ...unknown[]] {
    return ['spliced', this.change.inode, this.change.splice];
  }

  /** A later server does not know who asked for it. */
  tookEffect(): void {
    this.changes.tell({ kind: 'splice', cause: 'truncate', author: callerFor(SERVER), ...this.change });
  }
}
