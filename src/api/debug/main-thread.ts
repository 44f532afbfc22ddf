/** Reaching the main thread from another. V8 interrupts running JavaScript for the inspector, and no port is opened. */
import { Session } from 'node:inspector/promises';
import { parentPort } from 'node:worker_threads';
import { within } from '../../vfs/later.js';
import { printable } from '../../vfs/names.js';

/** A native call cannot be interrupted. A short one is waited for, and its caller is then mostly still on the stack. */
export const NATIVE_CALL_MS = 2000;
const SCRIPT = 'livefs-stack';

export const unlessLate = <T>(ms: number, work: Promise<T>) => within<T | undefined>(ms, work, () => undefined);

export async function inspecting<T>(work: (session: Session) => Promise<T>): Promise<T> {
  const session = new Session();
  session.connectToMainThread();
  try {
    return await work(session);
  } finally {
    session.disconnect();
  }
}

/**
 * The lines of its stack, innermost first. None if the loop is idle, and undefined if the thread stays in a native call
 * for `ms`. `format` is code that stands in for the program's `Error.prepareStackTrace`.
 */
export async function framesOf(
  session: Session,
  ms: number,
  format = 'prepareStackTrace',
): Promise<string[] | undefined> {
  // It runs on top of whatever it has interrupted.
  const expression = `(() => {
    const { stackTraceLimit, prepareStackTrace } = Error;
    try {
      Error.stackTraceLimit = 200;
      Error.prepareStackTrace = ${format};
      return String(new Error().stack);
    } finally {
      Error.stackTraceLimit = stackTraceLimit;
      Error.prepareStackTrace = prepareStackTrace;
    }
  })()
  //# sourceURL=${SCRIPT}`;
  const taken = await unlessLate(ms, session.post('Runtime.evaluate', { expression, silent: true }));
  if (!taken) return undefined;
  if (taken.exceptionDetails) return ['(the stack cannot be taken)'];
  const lines = String(taken.result.value).split('\n').slice(1);
  return lines.filter((line) => !line.includes(SCRIPT)).map((line) => printable(line.trim()));
}

let echoes = 0;

/** Whether its event loop has a turn before the signal. */
export function loopTurns(signal: AbortSignal): Promise<boolean> {
  const id = ++echoes;
  return new Promise((resolve) => {
    const end = (answered: boolean) => (parentPort?.off('message', hear), resolve(answered));
    const hear = (message: unknown) => void (message === id && end(true));
    signal.onabort = () => end(false);
    parentPort?.on('message', hear).postMessage(id);
  });
}
