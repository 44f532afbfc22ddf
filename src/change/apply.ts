/** The one path of a change: check, take turns, amend, preserve, record the intent, act, tell. */
import { resumable } from '../sys/guard/section.js';
import type { Later } from '../vfs/types.js';
import { act } from './act.js';
import type { Change } from './change.js';
import { wasDoneFor } from './intent.js';

/** Goes on with the change, or with another in its place. It may be called after a wait. */
export type Next = (change?: Change) => Later<void>;

/** A feature's part in changes. It has only the phases that it needs, and knows no other policy. */
export interface Policy {
  /** Throws to refuse it. */
  check?(change: Change): void;
  /** Waits for what the change needs, and holds that until `next` is done. */
  takeTurns?(change: Change, next: Next): Later<void>;
  /** May pass on another change, or none. */
  amend?(change: Change, next: Next): Later<void>;
  /** Keeps what the change would destroy. It calls `next` once, and fails only if that does. */
  preserve?(change: Change, next: Next): Later<void>;
  /** The change has taken effect, perhaps in an earlier server. It must not wait. */
  tell?(change: Change): void;
}

const PHASES = ['takeTurns', 'amend', 'preserve'] as const;

export class Changes<P extends Policy = Policy> {
  readonly policies: P[] = [];
  private steps: ((change: Change, next: Next) => Later<void>)[] = [];

  /** Within each phase policies nest, the first outermost. */
  add(...policies: P[]): void {
    this.policies.push(...policies);
    this.steps = PHASES.flatMap((phase) => this.policies.flatMap((policy) => policy[phase]?.bind(policy) ?? []));
  }

  apply(change: Change): Later<void> {
    if (change.kind === 'splice' && wasDoneFor(change.author)) return undefined;
    for (const policy of this.policies) policy.check?.(change);
    return this.run(0, change);
  }

  tell(change: Change): void {
    for (const policy of this.policies) policy.tell?.(change);
  }

  private run(at: number, change: Change): Later<void> {
    const step = this.steps[at];
    if (step) return step(change, (amended = change) => resumable(() => this.run(at + 1, amended)));
    return act(this, change);
  }
}
