import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';

export type ErrorCode = keyof typeof constants.errno;

/** "No such attribute" is ENODATA on Linux. On macOS it is ENOATTR, for which Node has no name. */
const ERRNOS = { ...constants.errno, ...(process.platform === 'darwin' && { ENODATA: 93 }) };
const CODES = new Map<number, ErrorCode>();
for (const [code, errno] of Object.entries(ERRNOS)) {
  if (!CODES.has(errno)) CODES.set(errno, code as ErrorCode);
}
const WORDS = new Map(getSystemErrorMap().values());

/** An error with an errno name. It has no stack: these are everyday answers, and a stack is slow. */
export class SystemError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message = WORDS.get(code) ?? code) {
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
  return ERRNOS[code];
}
