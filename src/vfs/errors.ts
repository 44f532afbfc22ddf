import { asNamed } from '../sys/covered.js';
import { SystemError, type ErrorCode } from '../sys/errno.js';
import { rawMessageOf } from '../sys/errors.js';

export { attempt, codeOf } from '../sys/errors.js';
export { SystemError as FsError, type ErrorCode };

export const messageOf = (error: unknown): string => asNamed(rawMessageOf(error));

/** An error that livefs decided on. Its reason is shown in `self/errors`. */
export class Refusal extends SystemError {
  constructor(
    code: ErrorCode,
    readonly path: string,
    reason: string,
  ) {
    super(code, reason);
  }
}

export function fail(code: ErrorCode): never {
  throw new SystemError(code);
}
