/** Who holds one file, and who waits for it. The table belongs to the file's identity, not to a name or an inode. */
import { describeProcess } from '../sys/process.js';
import type { Actor } from '../vfs/activity.js';
import { recorded } from '../vfs/checkpoint.js';
import { Refusal } from '../vfs/errors.js';
import { toRecorded } from '../vfs/moments.js';
import type { Caller, Later } from '../vfs/types.js';
import { compatible, DELETE, EVERYTHING, nameOfSet, READ, WRITE, type Terms } from './modes.js';
import { Wait, type WaitStats } from './waits.js';

/**
 * `close()` returns before the kernel tells us that it was the last one, and that news can fall
 * behind the next open. So a holder that has just closed a descriptor gets this long to go.
 */
const CLOSING_MS = 25;
const RECENTLY_MS = 250;

/** The share set that one open chose for itself. */
export interface OwnShare {
  readonly set: number;
  /** The file's owner, where the opener may only read it. That user and root are then bound by the rules alone. */
  readonly spares?: number;
}

export class Claim implements Terms {
  @recorded accessor since = Date.now();
  /** Marked by hand, and only for a writer, since every close sets it. */
  closedAt = -Infinity;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  readonly share: number;

  constructor(
    readonly access: number,
    private readonly byRules: number,
    actor: Actor & { readonly gid: number },
    readonly own?: OwnShare,
  ) {
    ({ uid: this.uid, gid: this.gid, pid: this.pid } = actor);
    this.share = byRules & (own?.set ?? EVERYTHING);
  }

  /** Whether a later claim may exist beside this one. */
  admits(later: Claim): boolean {
    const spares = this.own?.spares;
    const isSpared = spares !== undefined && (later.uid === 0 || later.uid === spares);
    return compatible(later, isSpared ? { access: this.access, share: this.byRules } : this);
  }

  toRecord() {
    const { access, byRules, uid, gid, pid, since, closedAt, own } = this;
    return ['claim', access, byRules, uid, gid, pid, since, toRecorded(closedAt), own] as const;
  }
}

const step = (set: number, right: number, by: number) => (set & right ? by : 0);

/** How many of some sets have each right. */
class Counts {
  private read = 0;
  private write = 0;
  private delete = 0;

  /** Gives the rights that any of them has. */
  add(set: number, by: 1 | -1): number {
    this.read += step(set, READ, by);
    this.write += step(set, WRITE, by);
    this.delete += step(set, DELETE, by);
    return (this.read && READ) | (this.write && WRITE) | (this.delete && DELETE);
  }
}

/** The combined terms of any number of claims, kept as counts so that no open scans the others. */
class Tally implements Terms {
  access = 0;
  share = EVERYTHING;
  private readonly using = new Counts();
  private readonly denying = new Counts();

  add({ access, share }: Terms, by: 1 | -1): void {
    this.access = this.using.add(access, by);
    this.share = EVERYTHING & ~this.denying.add(~share, by);
  }
}

export class ShareTable {
  readonly holders = new Set<Claim>();
  readonly waiters = new Map<Claim, Wait>();
  private readonly held = new Tally();
  private readonly wanted = new Tally();
  /** Set once a claim has spared someone. The tallies cannot tell whom. */
  private sparing = false;

  constructor(
    private readonly stats: WaitStats,
    readonly path: () => string,
  ) {}

  /** A newcomer does not pass a waiter whom it would keep out, so readers cannot starve a writer. */
  tryClaim(claim: Claim): boolean {
    if (!this.fits(claim, this.wanted)) return false;
    this.hold(claim);
    return true;
  }

  /** Holds the claim, waiting up to `patienceMs` for that, or fails with EBUSY. */
  claim(claim: Claim, patienceMs: number, caller: Caller): Later<void> {
    if (this.tryClaim(claim)) return undefined;
    this.stats.conflicts++;
    if (patienceMs < CLOSING_MS && this.onlyClosingHoldersBlock(claim)) patienceMs = CLOSING_MS;
    if (patienceMs === 0) throw this.refusal(claim);

    const wait = new Wait(this.stats, caller, (granted) => {
      clearTimeout(timer);
      this.waiters.delete(claim);
      this.wanted.add(claim, -1);
      if (granted) this.hold(claim);
      else this.admit();
    });
    // Timers run before requests are read, so the verdict waits for a release that may be among those.
    const timer = setTimeout(
      () => setImmediate(() => this.waiters.has(claim) && wait.end(this.refusal(claim))),
      patienceMs,
    );
    this.sparing ||= claim.own?.spares !== undefined;
    this.waiters.set(claim, wait);
    this.wanted.add(claim, 1);
    return wait.outcome;
  }

  release(claim: Claim): void {
    if (!this.holders.delete(claim)) return;
    this.held.add(claim, -1);
    if (this.waiters.size > 0) this.admit();
  }

  /** Asks nothing, as for a claim that an earlier server granted. */
  hold(claim: Claim): void {
    this.sparing ||= claim.own?.spares !== undefined;
    claim.since = Date.now();
    this.holders.add(claim);
    this.held.add(claim, 1);
  }

  private admit(): void {
    const ahead = new Tally();
    for (const [claim, wait] of this.waiters) {
      if (this.fits(claim, ahead)) wait.end();
      else ahead.add(claim, 1);
      if ((this.held.share & ahead.share) === 0 && !this.sparing) break;
    }
  }

  /** `ahead` is the tally of those who wait before it. */
  private fits(claim: Claim, ahead: Tally): boolean {
    if (compatible(claim, this.held) && compatible(claim, ahead)) return true;
    if (!this.sparing) return false;
    for (const holder of this.holders) if (!holder.admits(claim)) return false;
    for (const waiter of this.waiters.keys()) {
      if (waiter === claim) break;
      if (!waiter.admits(claim)) return false;
    }
    return true;
  }

  private blockers(claim: Claim, among: Iterable<Claim> = this.holders): Claim[] {
    return [...among].filter((other) => other !== claim && !other.admits(claim));
  }

  private onlyClosingHoldersBlock(claim: Claim): boolean {
    return this.blockers(claim).every((holder) => performance.now() - holder.closedAt < RECENTLY_MS);
  }

  private refusal(claim: Claim): Refusal {
    const terms = ({ access, share }: Terms) => `access ${nameOfSet(access)}, share ${nameOfSet(share)}`;
    const holder = this.blockers(claim)[0];
    const other = holder ?? this.blockers(claim, this.waiters.keys())[0];
    const cause = other
      ? `${describeProcess(other.pid)} ${holder ? 'holds' : 'is waiting for'} it with ${terms(other)}`
      : 'it is in use';
    return new Refusal('EBUSY', this.path(), `${terms(claim)} refused: ${cause}`);
  }
}
