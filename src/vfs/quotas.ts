/** Each user's share of what all callers draw from one server. docs/security.md states the rule. */
import { descriptorLimit, descriptorsInUse } from '../sys/descriptor-limit.js';
import type { Actor } from './activity.js';
import { SERVER } from './attr.js';
import { Refusal, type ErrorCode } from './errors.js';

/** Kept for root and the mount's own user. */
const RESERVE = 1 / 8;
/** Of what the others leave, one user may hold this much. */
const SHARE = 3 / 4;
const FRESH_MS = 1000;
/** A count is good for at least so many times as long as it took. */
const FRESH_FACTOR = 200;
/**
 * A refusal rests on a new count, since its user may just have closed something. Only once such counts have taken
 * `REFUSALS_BURST_MS` of processor time are they held to one part in `REFUSALS_FACTOR` of all time.
 */
const [REFUSALS_BURST_MS, REFUSALS_FACTOR] = [200, 10];

/** Says who holds how much now. */
export type Census = (add: (uid: number, amount: number) => void) => void;

export interface Pool {
  /** As in "its share of 1000 descriptors". */
  readonly unit: string;
  readonly code: ErrorCode;
  readonly cure?: string;
  total(): number;
  /** All that is in use, where there is more than a census finds. */
  inUse?(): number;
}

/**
 * Nothing is given back: what is taken is added up, and counted afresh only when that sum says no. So no path that frees
 * something can be forgotten, and a later server needs no record.
 */
export class Quota {
  private readonly censuses = new Set<Census>();
  private readonly held = new Map<number, number>();
  private inUse = 0;
  private freshUntil = 0;
  /** When the counts that ended in a refusal will have been paid for. */
  private paidAt = 0;

  constructor(private readonly pool: Pool) {}

  countWith(census: Census): void {
    this.censuses.add(census);
  }

  /** `atMost` is for what may turn out to take more than a census will find. */
  allows(uid: number, amount: number, atMost = amount): boolean {
    if (amount <= 0) return true;
    if (uid !== 0 && uid !== SERVER.uid) {
      const now = performance.now();
      const mayRecount = this.paidAt - now < REFUSALS_BURST_MS * REFUSALS_FACTOR;
      if (now > this.freshUntil || (mayRecount && !this.fits(uid, amount))) this.count(uid, amount);
      if (!this.fits(uid, amount)) return false;
      this.held.set(uid, (this.held.get(uid) ?? 0) + atMost);
    }
    this.inUse += atMost;
    return true;
  }

  take({ uid }: Pick<Actor, 'uid'>, amount: number, path: () => string, atMost = amount): void {
    if (!this.allows(uid, amount, atMost)) throw new Refusal(this.pool.code, path(), this.whyNot(uid));
  }

  whyNot(uid: number): string {
    const { unit, cure } = this.pool;
    return `user ${uid} has used its share, ${this.shareOf(uid)} of ${this.pool.total()} ${unit}${cure ? `; ${cure}` : ''}`;
  }

  private shareOf(uid: number): number {
    const others = this.inUse - (this.held.get(uid) ?? 0);
    return Math.max(Math.ceil((this.pool.total() * (1 - RESERVE) - others) * SHARE), 0);
  }

  private fits(uid: number, amount: number): boolean {
    return (this.held.get(uid) ?? 0) + amount <= this.shareOf(uid);
  }

  private count(asking: number, amount: number): void {
    const before = process.cpuUsage();
    this.held.clear();
    this.inUse = 0;
    for (const census of this.censuses)
      census((uid, more) => {
        this.held.set(uid, (this.held.get(uid) ?? 0) + more);
        this.inUse += more;
      });
    this.inUse = Math.max(this.inUse, this.pool.inUse?.() ?? 0);
    const { user, system } = process.cpuUsage(before);
    const [now, spentMs] = [performance.now(), (user + system) / 1000];
    this.freshUntil = now + Math.max(FRESH_MS, spentMs * FRESH_FACTOR);
    if (!this.fits(asking, amount)) this.paidAt = Math.max(this.paidAt, now) + spentMs * REFUSALS_FACTOR;
  }
}

/** The most descriptors that one open comes to hold, as a staged rewrite does. */
export const DESCRIPTORS_PER_OPEN = 4;

/** What belongs to the server's process, and so to its one mount. */
export const quotas = {
  descriptors: new Quota({
    unit: 'open files and waiting calls',
    code: 'EMFILE',
    cure: "raise livefs's hard limit on open files",
    total: descriptorLimit,
    inUse: descriptorsInUse,
  }),
  locks: new Quota({ unit: 'locks', code: 'ENOLCK', total: () => 1 << 16 }),
  followers: new Quota({ unit: 'followers', code: 'EMFILE', total: () => 4096 }),
  memory: new Quota({ unit: 'bytes of snapshots and unfinished edits', code: 'ENOMEM', total: () => 512 << 20 }),
};
