import { SystemError, type ErrorCode } from '../sys/errno.js';

export { attempt, codeOf, messageOf } from '../sys/errors.js';
export { SystemError as FsError, type ErrorCode };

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
