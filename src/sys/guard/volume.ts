/** One filesystem that can hang or go away: whether it answers, and who waits for it. */
import { SystemError } from '../errno.js';
import { codeOf } from '../errors.js';
import { ambient } from '../routes.js';
import { needsNoOutcome, openSection, PATIENCE_MS, runningSection, Stall, type Outcome, type Step } from './section.js';
import { CallThread } from './thread.js';

/** A call that takes this long is reported. */
const STUCK_MS = 200;
/** A first answer that takes this long is not waited for. */
const SILENT_MS = 1000;
/** How many threads of the pool one filesystem may have. */
const POOL_SHARE = 3;
/** What a FUSE filesystem answers once its program has died. */
const DISCONNECTED = new Set(['ENOTCONN', 'ECONNABORTED']);

export interface CallOptions {
  /** Tells the call from others in a section. Without it, the outcome is not remembered. */
  readonly key?: string;
  readonly changes?: boolean;
  /** Turns the value into the result as soon as it comes, even if nobody waits for it any more. */
  readonly adopt?: (value: never) => unknown;
  readonly discard?: (result: never) => void;
}

export interface VolumeHost {
  /** How long calls wait for a filesystem that has gone. With 0, none counts as gone. */
  readonly waitMs: number;
  /** When nothing may wait any longer, because the server is stopping. */
  readonly deadline: number;
  /** Looks at the mount table, if that has changed. */
  refresh(): void;
}

export class Volume {
  /** Since when it has been gone. */
  goneAt?: number;
  /** The last answers about its top folder. */
  readonly remembered = new Map<string, unknown>();
  /** Rises with each call that may change something. */
  changes = 0;
  private thread?: CallThread;
  /** Set from a late call until those who wait for it have had their turn. */
  private late = false;
  private waiters: (() => void)[] = [];
  private readonly jobs = new Set<(error: Error) => void>();
  private readonly queued: (() => void)[] = [];

  constructor(
    /** Where it begins, relative to the source. */
    public place: string,
    private readonly host: VolumeHost,
  ) {}

  get isStuck(): boolean {
    return (this.thread?.delay ?? 0) > STUCK_MS;
  }

  get isBusy(): boolean {
    return this.jobs.size > 0 || this.hasCalls;
  }

  get hasCalls(): boolean {
    return this.thread?.busy ?? false;
  }

  /** Whether a call would have to wait. */
  get isHeld(): boolean {
    if (performance.now() > this.host.deadline) return false;
    return this.goneAt === undefined ? this.late || this.isStuck : this.isAwaited;
  }

  private get isAwaited(): boolean {
    const now = performance.now();
    return this.goneAt !== undefined && now < this.goneAt + this.host.waitMs && now < this.host.deadline;
  }

  call(name: string, args: unknown[], options: CallOptions = {}): unknown {
    const { key, changes = false, adopt, discard } = options;
    const [running, section] = [runningSection(), openSection()];
    if (section?.stall) throw section.stall;
    if (section && this.isHeld) throw this.stall();
    const earlier = key === undefined ? undefined : running?.recall(key)?.outcome;
    if (earlier) return unwrap(earlier);
    if (this.goneAt !== undefined || (this.hasCalls && performance.now() > this.host.deadline)) throw this.absence();

    if (changes) this.changes++;
    if (!section && changes && needsNoOutcome()) {
      if (!this.post(name, args).wait(this.late ? 0 : PATIENCE_MS)) this.late = true;
      return undefined;
    }

    let [outcome, unwanted] = [undefined as Outcome | undefined, false];
    const step: Step = { key: key ?? '', changes };
    let discarded = false;
    step.discard = () => {
      unwanted = true;
      if (!outcome || outcome.error || discarded) return;
      discarded = true;
      discard?.(outcome.value as never);
    };
    const thread = this.post(name, args, (got) => {
      outcome = adopt && !got.error ? { value: adopt(got.value as never) } : got;
      // A path that has lost its mount leads to the bare folder beneath, and nothing that was found there counts.
      if (this.host.waitMs > 0) this.host.refresh();
      const isVoid = this.showsGone(got.error) || (this.goneAt !== undefined && !changes);
      if (!isVoid) step.outcome = outcome;
      if (unwanted || isVoid) step.discard?.();
    });
    const inTime = thread.wait(section?.patience ?? Math.max(this.host.deadline - performance.now(), STUCK_MS));
    if (section && key !== undefined && (inTime || changes)) section.steps.push(step);
    else if (!inTime) step.discard();
    if (inTime && step.outcome) return unwrap(step.outcome);
    if (!section || (inTime && !this.isAwaited)) throw this.absence();
    if (!inTime) [this.late, section.patience] = [true, section.patience * 2];
    throw this.stall();
  }

  /** Makes a call without waiting for it. */
  post(name: string, args: unknown[], done: (outcome: Outcome) => void = () => undefined): CallThread {
    this.thread ??= new CallThread(() => this.late && setImmediate(() => this.release()));
    this.thread.post({ name, args, ...ambient }, done);
    return this.thread;
  }

  async later<T>(job: () => Promise<T>): Promise<T> {
    for (;;) {
      while (this.isHeld || this.jobs.size >= POOL_SHARE)
        await new Promise<void>((go) => (this.isHeld ? this.whenFree(go) : this.queued.push(go)));
      try {
        if (this.goneAt !== undefined || (this.isStuck && performance.now() > this.host.deadline)) throw this.absence();
        const result = await this.track(job);
        // What follows a job cannot be set aside.
        if (this.late) await new Promise<void>((go) => this.whenFree(go));
        return result;
      } catch (error) {
        if (!this.showsGone(error) && this.goneAt === undefined) throw error;
        if (!this.isAwaited) throw this.absence();
      } finally {
        for (const go of this.queued.splice(0)) go();
      }
    }
  }

  whenFree(resume: () => void): void {
    this.waiters.push(resume);
    if (this.thread?.busy) this.late = true;
    else setImmediate(() => this.release());
  }

  /** Lets those who wait try again, unless there is still reason to wait. */
  release(): void {
    const over = performance.now() > this.host.deadline;
    if (over && this.isStuck) for (const fail of this.jobs) fail(this.absence());
    // Past the wait for a filesystem that has gone, not even a call that hangs on its remains is waited for.
    if (!over && this.goneAt === undefined && this.late && this.thread?.busy) return;
    this.late = false;
    if (!this.isAwaited) for (const resume of this.waiters.splice(0)) resume();
  }

  /**
   * A lookup that waits locks the folder around it. So one that has never answered is given a top folder to show, and those
   * who wait try again.
   */
  standIn(top: () => unknown): void {
    if (this.remembered.has('stat') || (this.thread?.delay ?? 0) < SILENT_MS) return;
    this.remembered.set('stat', top());
    for (const resume of this.waiters.splice(0)) resume();
  }

  /** Notes what an error says about the filesystem as a whole. */
  showsGone(error: unknown): boolean {
    if (!error || this.host.waitMs === 0) return false;
    if (DISCONNECTED.has(codeOf(error) ?? '')) this.goneAt ??= performance.now();
    else this.host.refresh();
    return this.goneAt !== undefined;
  }

  /** Throws the running section into waiting. */
  stall(): Stall {
    const stall = new Stall((resume) => this.whenFree(resume));
    const section = openSection();
    if (section) section.stall ??= stall;
    return stall;
  }

  /** Ends its thread, and gives false if that is still in use. */
  retire(): boolean {
    if (this.isBusy || this.waiters.length > 0) return false;
    this.thread?.end();
    this.thread = undefined;
    return true;
  }

  private absence(): Error {
    const what = this.place === '' ? 'the source' : 'a filesystem under the source';
    return new SystemError('EIO', `${what} ${this.goneAt === undefined ? 'does not answer' : 'has gone'}`);
  }

  private track<T>(job: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const started = job().finally(() => this.changes++);
      this.jobs.add(reject);
      void started.finally(() => this.jobs.delete(reject)).then(resolve, reject);
    });
  }
}

function unwrap({ value, error }: Outcome): unknown {
  if (error) throw error;
  return value;
}
