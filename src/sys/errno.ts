import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';

/** What Linux's filesystems also answer with: corruption, a missing key or disk, a server that is down. */
const LINUX_ONLY = {
  EBADE: 52,
  EREMOTE: 66,
  ECOMM: 70,
  ESHUTDOWN: 108,
  EHOSTDOWN: 112,
  EUCLEAN: 117,
  EREMOTEIO: 121,
  ENOMEDIUM: 123,
  ENOKEY: 126,
  EKEYEXPIRED: 127,
  EKEYREVOKED: 128,
  EKEYREJECTED: 129,
};

export type ErrorCode = keyof typeof constants.errno | keyof typeof LINUX_ONLY;

/** "No such attribute" is ENODATA on Linux. On macOS it is ENOATTR, for which Node has no name. */
const ERRNOS: Partial<Record<ErrorCode, number>> = {
  ...constants.errno,
  ...(process.platform === 'darwin' ? { ENODATA: 93 } : LINUX_ONLY),
};
const CODES = new Map<number, ErrorCode>();
for (const [code, errno] of Object.entries(ERRNOS)) {
  if (!CODES.has(errno)) CODES.set(errno, code as ErrorCode);
}
const WORDS = new Map([
  ...getSystemErrorMap().values(),
  ['EDQUOT', 'disk quota exceeded'],
  ['ESTALE', 'stale file handle'],
]);

export const isErrorCode = (code: string): code is ErrorCode => Object.hasOwn(ERRNOS, code);
export const wordsFor = (code: ErrorCode): string => WORDS.get(code) ?? code;

/** An error with an errno name. It has no stack: these are everyday answers, and a stack is slow. */
export class SystemError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message = wordsFor(code)) {
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = limit;
    this.code = code;
  }
}

export function codeOfErrno(errno: number): ErrorCode {
  return CODES.get(errno) ?? 'EIO';
}

export function errnoOfCode(code: ErrorCode): number {
  return ERRNOS[code] ?? constants.errno.EIO;
}
