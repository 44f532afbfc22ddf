/** The system call for which a thread waits. A LOOKUP does not say whether its name is about to be made. */
import { setTimeout as sleep } from 'node:timers/promises';
import { constants, readFileSync } from 'node:fs';
import { release } from 'node:os';
import type { Identity } from '../disk.js';
import { attempt } from '../errors.js';
import { KNOWN_PROCESSOR } from './abi.js';
import { readOfProcess } from './proc-reads.js';

const { O_CREAT, O_EXCL, O_WRONLY } = constants;
const PATH_MAX = 4096;
/** A thread that has sent its request may not have gone to sleep yet. */
const LOOKS = 50;
const RUNNING = 'running\n';
/** Before Linux 5.7, `execve` holds that lock while it looks its program up. */
const EXEC_HOLDS_LOCK = /^5\.[0-6]\./.test(release());

export interface CurrentCall {
  /** The flags of an open. A call that makes a name in another way counts as an exclusive one. */
  readonly flags: number;
  /** The path that it was given, or '' where that is not known. */
  path(): Promise<string>;
}

/** Which argument has the path, and which the flags, or what stands for them. */
interface Shape {
  readonly path?: number;
  readonly flags?: number;
  readonly as?: number;
}

const MAKES: Shape = { as: O_CREAT | O_EXCL | O_WRONLY };
const SHAPES: Record<string, Record<'x64' | 'arm64', number[]> & Shape> = {
  open: { x64: [2], arm64: [], path: 0, flags: 1 },
  openat: { x64: [257], arm64: [56], path: 1, flags: 2 },
  creat: { x64: [85], arm64: [], path: 0, as: O_CREAT | O_WRONLY },
  'stat, lstat': { x64: [4, 6], arm64: [], path: 0 },
  'fstatat, statx': { x64: [262, 332], arm64: [79, 291], path: 1 },
  mkdir: { x64: [83, 258], arm64: [34], ...MAKES },
  mknod: { x64: [133, 259], arm64: [33], ...MAKES },
  symlink: { x64: [88, 266], arm64: [36], ...MAKES },
  link: { x64: [86, 265], arm64: [37], ...MAKES },
  rename: { x64: [82, 264, 316], arm64: [38, 276], ...MAKES },
  bind: { x64: [49], arm64: [200], ...MAKES },
};

/**
 * Undefined for any other call, and without the right to trace the thread. The thread must be waiting for our answer to a
 * lookup: it then cannot hold the lock that the read takes.
 */
export function currentCall(thread: Identity): CurrentCall | undefined | Promise<CurrentCall | undefined> {
  if (!KNOWN_PROCESSOR) return undefined;
  const line = EXEC_HOLDS_LOCK ? RUNNING : (attempt(() => readFileSync(`/proc/${thread.pid}/syscall`, 'latin1')) ?? '');
  return line === RUNNING ? onceAsleep(thread) : parse(line, thread);
}

async function onceAsleep(thread: Identity): Promise<CurrentCall | undefined> {
  let line = RUNNING;
  for (let looks = 0; looks < LOOKS && line === RUNNING; looks++) {
    if (looks > 1) await sleep(1);
    line = await readOfProcess(thread, 'syscall', 256);
  }
  return parse(line, thread);
}

function parse(line: string, thread: Identity): CurrentCall | undefined {
  const [number = -1, ...args] = line.split(' ').map(Number);
  const shape = Object.values(SHAPES).find((each) => each[process.arch as 'x64' | 'arm64'].includes(number));
  if (!shape) return undefined;
  const address = args[shape.path ?? -1];
  return {
    flags: shape.as ?? args[shape.flags ?? -1] ?? 0,
    path: async () =>
      address && Number.isSafeInteger(address)
        ? ((await readOfProcess(thread, 'mem', PATH_MAX, address)).split('\0', 1)[0] ?? '')
        : '',
  };
}
