import { constants } from 'node:os';
import { SystemError, type ErrorCode } from '../sys/errno.js';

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

/** The errno name of an error from a system call or a feature; undefined for a bug. */
export function codeOf(error: unknown): ErrorCode | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' && code in constants.errno ? (code as ErrorCode) : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function fail(code: ErrorCode): never {
  throw new SystemError(code);
}

/** Runs `action`, and gives undefined if a system call in it fails. */
export function attempt<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (codeOf(error)) return undefined;
    throw error;
  }
}
