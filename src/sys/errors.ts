/** Reading the errors of system calls, whether Node or livefs made them. */
import { codeOfErrno, isErrorCode, wordsFor, type ErrorCode } from './errno.js';

/** libuv numbers its own errors, such as those of DNS, from here on. */
const FIRST_LIBUV_ERROR = 3000;

/** Node has no name for some errors of its own calls, EDQUOT and ESTALE among them, and gives only their number. */
function unnamedCodeOf(error: unknown): ErrorCode | undefined {
  const { code, errno, syscall } = (error ?? {}) as NodeJS.ErrnoException;
  if (syscall === undefined || errno === undefined || isErrorCode(code ?? '')) return undefined;
  return errno < 0 && -errno < FIRST_LIBUV_ERROR ? codeOfErrno(-errno) : undefined;
}

/** The errno name of an error from a system call or a feature; undefined for a bug. */
export function codeOf(error: unknown): ErrorCode | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' && isErrorCode(code) ? code : unnamedCodeOf(error);
}

export function rawMessageOf(error: unknown): string {
  const code = unnamedCodeOf(error);
  if (code) return `${code}: ${wordsFor(code)}`;
  return error instanceof Error ? error.message : String(error);
}

/** Runs `action`, and gives undefined if a system call in it fails: with any code, or with one of `only`. */
export function attempt<T>(action: () => T, only?: readonly ErrorCode[]): T | undefined {
  try {
    return action();
  } catch (error) {
    const code = codeOf(error);
    if (code && (!only || only.includes(code))) return undefined;
    throw error;
  }
}
