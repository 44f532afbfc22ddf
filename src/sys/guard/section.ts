/**
 * Work that can be set aside while a filesystem does not answer, and run again from its start afterwards.
 *
 * A call that is late throws a `Stall`, which unwinds the work as any error would. The section remembers what the work
 * had changed on the disk, and what it had seen before that. The next run is given those outcomes, and so takes the
 * same way and does nothing twice. Work that has made a promise cannot be unwound: its calls wait instead.
 */
import { promiseHooks } from 'node:v8';
import { SystemError } from '../errno.js';

/** How long the serving thread waits for one call. It doubles with each run, so that a slow filesystem is served too. */
export const PATIENCE_MS = 40;

export interface Outcome {
  readonly value?: unknown;
  readonly error?: Error;
}

export interface Step {
  readonly key: string;
  readonly changes: boolean;
  /** Missing while the call is under way. */
  outcome?: Outcome;
  /** Lets go of the outcome, if no run is going to take it. */
  discard?: () => void;
}

/** It has no errno, so that nothing takes it for an answer. */
export class Stall extends Error {
  constructor(
    /** Calls `resume` when it is worth trying again. */
    readonly wait: (resume: () => void) => void,
  ) {
    super('the source does not answer');
  }
}

let promises = 0;
let counting = false;
const firstSteps: (() => void)[] = [];
let current: Section | undefined;

/** Promises cost a little more from here on, so this waits for the first filesystem that can hang. */
export function enableSections(): void {
  if (!counting) promiseHooks.onInit(() => promises++);
  counting = true;
  for (const step of firstSteps.splice(0)) step();
}

/** Runs `step` as soon as there is a filesystem that can hang, and so before any file there is open. */
export function onceGuarding(step: () => void): void {
  if (counting) step();
  else firstSteps.push(step);
}

export const sectionsEnabled = (): boolean => counting;

/** The section that is running, if it can still be set aside. */
export const openSection = (): Section | undefined => (current?.canUnwind ? current : undefined);

/** The rest of the running section must not be run twice. */
export function pinSection(): void {
  if (current && !current.stall) current.pinned = true;
}

/** In a section that has stalled, every call fails. Work that its clean-up begins must wait until that is over. */
export const unwound = (): Promise<void> | undefined => current?.stall && Promise.resolve();

/** Makes a promise that stands for no work, and so does not pin the section. */
export function withoutPinning<T>(make: () => T): T {
  const before = promises;
  const made = make();
  promises = before;
  return made;
}

/** A value that must be the same in each run, such as a new name. */
export function sameInEachRun<T>(key: string, make: () => T): T {
  const outcome = current?.recall(key)?.outcome;
  if (outcome) return outcome.value as T;
  const value = make();
  current?.steps.push({ key, changes: false, outcome: { value } });
  return value;
}

let unheard = false;

/**
 * Runs calls whose outcomes nobody needs. Where the work cannot be set aside, it goes on without those that are late:
 * they are still made in order, and whatever comes after them waits.
 */
export function withoutOutcome(calls: () => unknown): void {
  const before = unheard;
  unheard = true;
  try {
    calls();
  } finally {
    unheard = before;
  }
}

export const needsNoOutcome = (): boolean => unheard;
export const runningSection = (): Section | undefined => current;

export class Section {
  steps: Step[] = [];
  stall?: Stall;
  pinned = false;
  patience = PATIENCE_MS;
  private earlier: Step[] = [];
  private promisesAtStart = 0;
  private fail?: (error: Error) => void;

  get canUnwind(): boolean {
    return this.stall !== undefined || (!this.pinned && promises === this.promisesAtStart);
  }

  get isSetAside(): boolean {
    return this.fail !== undefined;
  }

  /** Whether it has changed the disk, or may yet. */
  get hasChanges(): boolean {
    return this.earlier.some(({ changes }) => changes);
  }

  /** Takes over a step of an earlier run. */
  recall(key: string): Step | undefined {
    const at = this.earlier.findIndex((step) => step.key === key && step.outcome);
    const [step] = at < 0 ? [] : this.earlier.splice(at, 1);
    if (step) this.steps.push(step);
    return step;
  }

  run<T>(work: () => T): T | Promise<Awaited<T>> {
    const outer = current;
    [current, this.stall, this.promisesAtStart] = [this, undefined, promises];
    try {
      const result = work();
      this.forget();
      return result;
    } catch (error) {
      const stall = this.stall as Stall | undefined;
      if (stall) return this.setAside(stall, work);
      this.forget();
      throw error;
    } finally {
      current = outer;
    }
  }

  /** Ends the wait of a section that is set aside. A call that is under way may still take effect. */
  drop(error: Error): void {
    const { fail } = this;
    if (!fail) return;
    this.fail = undefined;
    this.forget();
    fail(error);
  }

  private setAside<T>(stall: Stall, work: () => T): Promise<Awaited<T>> {
    // What it saw after its last change is better seen afresh.
    const kept = this.steps.slice(0, this.steps.findLastIndex(({ changes }) => changes) + 1);
    [this.earlier, this.steps] = [[...kept, ...this.earlier], []];
    return new Promise((resolve, reject) => {
      this.fail = reject;
      stall.wait(() => {
        if (!this.fail) return;
        this.fail = undefined;
        // The executor runs at once, so sections go on in the order in which they were set aside.
        resolve(new Promise<unknown>((done) => done(this.run(work))) as Promise<Awaited<T>>);
      });
    });
  }

  private forget(): void {
    for (const step of this.earlier.splice(0)) step.discard?.();
  }
}

/** Runs `work`, which does not wait, as a section of its own. On a local disk it is simply called. */
export function resumable<T>(
  work: () => T,
  caller?: { onInterrupt(cancel: () => void): void },
): T | Promise<Awaited<T>> {
  if (!counting || openSection()) return work();
  const section = new Section();
  const result = section.run(work);
  if (section.isSetAside) caller?.onInterrupt(() => section.hasChanges || section.drop(new SystemError('EINTR')));
  return result;
}

/** For work that nobody waits for, and that its caller would not ask for again: only the work itself is set aside. */
export function runDetached(work: () => unknown): void {
  pinSection();
  void resumable(work);
}
