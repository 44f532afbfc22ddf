/**
 * Long work that lets others in. It is written as a generator that does `if (due()) yield` in its
 * loops; `sliced` then runs it a few milliseconds at a time, and short work still ends at once.
 */
import type { Later } from '../vfs/types.js';

export type Steps<T> = Generator<void, T, void>;

const SLICE_MS = 3;
/** The clock is dearer than most steps. */
const STEPS_BETWEEN_LOOKS = 64;

let deadline = 0;
let taken = 0;
let depth = 0;
/** However many jobs there are, one has a slice in each turn of the loop. */
const waiting: (() => void)[] = [];

/** Whether the slice is used up. `weight` is how many ordinary steps the last one was worth. */
export function due(weight = 1): boolean {
  if ((taken += weight) < STEPS_BETWEEN_LOOKS) return false;
  taken = 0;
  return performance.now() > deadline;
}

function slice<T>(steps: Steps<T>): IteratorResult<void, T> {
  // Work that is started from within a slice shares its time.
  if (depth++ === 0) [deadline, taken] = [performance.now() + SLICE_MS, 0];
  try {
    return steps.next();
  } finally {
    depth--;
  }
}

function nextInLine(): void {
  waiting.shift()?.();
  if (waiting.length > 0) setImmediate(nextInLine);
}

async function rest<T>(steps: Steps<T>): Promise<T> {
  for (;;) {
    await new Promise<void>((resolve) => waiting.push(resolve) === 1 && setImmediate(nextInLine));
    const result = slice(steps);
    if (result.done) return result.value;
  }
}

export function sliced<T>(steps: Steps<T>): Later<T> {
  const result = slice(steps);
  return result.done ? result.value : rest(steps);
}

/** For work that is known to be short, or that nobody waits behind. */
export function whole<T>(steps: Steps<T>): T {
  for (;;) {
    const result = steps.next();
    if (result.done) return result.value;
  }
}

/** Short jobs that are done in the background, and by whoever cannot go on without them. */
export class Backlog {
  private jobs?: Iterator<void>;
  private inJob = false;

  /** Each step of `jobs` is one. */
  start(jobs: Iterator<void>): void {
    this.jobs = jobs;
    void sliced(this.finish());
  }

  /** False within a job, which must not wait for itself. */
  get isAhead(): boolean {
    return this.jobs !== undefined && !this.inJob;
  }

  *finish(): Steps<void> {
    while (this.isAhead) {
      this.inJob = true;
      try {
        if (this.jobs?.next().done) this.jobs = undefined;
      } finally {
        this.inJob = false;
      }
      if (due(8)) yield;
    }
  }
}
