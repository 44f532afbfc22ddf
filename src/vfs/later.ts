import { setTimeout as sleep } from 'node:timers/promises';
import { resumable } from '../sys/guard/section.js';
import { FsError } from './errors.js';
import type { Caller, Later } from './types.js';

/** Like `then`, but runs `next` at once when the value is already there. */
export function after<T, U>(value: Later<T>, next: (value: T) => Later<U>): Later<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** Like `after`, where `next` calls on the source: if that does not answer, `next` is run again when it does. */
export function resuming<T>(wait: Later<unknown>, next: () => Later<T>, caller?: Caller): Later<T> {
  return after(wait, () => resumable(next, caller) as Later<T>);
}

/** Like `catch`, for an action that may fail at once or later. */
export function recovering<T>(action: () => Later<T>, recover: (error: unknown) => Later<T>): Later<T> {
  try {
    const result = action();
    return result instanceof Promise ? result.catch(recover) : result;
  } catch (error) {
    return recover(error);
  }
}

/** Runs `undo` if `action` fails, and passes the failure on. */
export function undoing<T>(action: () => Later<T>, undo: (error: unknown) => void): Later<T> {
  return recovering(action, (error) => {
    undo(error);
    throw error;
  });
}

/** Like `finally`, for an action that may end at once or later. */
export function ensuring<T>(action: () => Later<T>, cleanUp: () => void): Later<T> {
  return after(undoing(action, cleanUp), (result) => {
    cleanUp();
    return result;
  });
}

/** Lets a signal end the caller's wait. The work itself goes on. */
export function interruptible<T>(work: Later<T>, caller: Caller): Later<T> {
  if (!(work instanceof Promise)) return work;
  return new Promise<T>((resolve, reject) => {
    caller.onInterrupt(() => reject(new FsError('EINTR')));
    work.then(resolve, reject);
  });
}

/** Waits for `work`, but no longer than `ms`; then the outcome is that of `late`. */
export function within<T>(ms: number, work: Later<T>, late: () => T): Later<T> {
  if (!(work instanceof Promise)) return work;
  return new Promise<T>((resolve) => {
    const timer = setTimeout(() => resolve(Promise.resolve().then(late)), ms);
    work.then(
      (value) => (clearTimeout(timer), resolve(value)),
      () => (clearTimeout(timer), resolve(work)),
    );
  });
}

/** Waits until `test` fails, but no longer than `ms`. */
export function waitWhile(test: () => boolean, ms: number): Later<void> {
  const deadline = performance.now() + ms;
  const look = (): Later<void> => (test() && performance.now() < deadline ? sleep(1).then(look) : undefined);
  return look();
}

/** Runs jobs one at a time, in order of arrival. A job that finds none ahead runs at once. */
export class Turns {
  private taken = false;
  private readonly waiting: (() => void)[] = [];

  get busy(): boolean {
    return this.taken;
  }

  run<T>(job: () => Later<T>): Later<T> {
    const take = () => ensuring(job, () => this.pass());
    if (this.taken) return new Promise<void>((resolve) => this.waiting.push(resolve)).then(take);
    this.taken = true;
    return take();
  }

  private pass(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.taken = false;
  }
}
