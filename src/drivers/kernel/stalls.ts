/** Requests that wait for a part of the source that does not answer, and letting their callers be killed. */
import { isHeld, noticeMounts, requireAnswer } from '../../sys/guard/index.js';
import { Section, sectionsEnabled } from '../../sys/guard/section.js';
import { exitSignal, wantsOut } from '../../sys/process.js';
import { attempt, FsError } from '../../vfs/errors.js';
import { appends, truncates } from '../../vfs/flags.js';
import { joinPath } from '../../vfs/names.js';
import type { Later } from '../../vfs/types.js';
import type { Context } from './context.js';
import { ALL_OPCODES as OPCODES, opcodes, ROOT_ID } from './protocol.js';
import type { Request } from './request.js';

const RECHECK_MS = 25;
const DEEPEST = 2048;

const WITHOUT_SOURCE = opcodes('init', 'destroy', 'forget', 'batch_forget', 'interrupt', 'releasedir');
const ON_HANDLE = opcodes(
  'read',
  'write',
  'flush',
  'release',
  'fsync',
  'fallocate',
  'lseek',
  'poll',
  'getlk',
  'setlk',
  'setlkw',
);
/** These may start work that cannot be set aside, so their filesystem must have just answered. */
const PROBED = opcodes('setattr', 'unlink', 'rename', 'rename2', 'open', 'release', 'fsync', 'fallocate', 'poll');

const GIVE_NOTHING = opcodes(
  'getattr',
  'statx',
  'setattr',
  'setxattr',
  'removexattr',
  'unlink',
  'rename',
  'rename2',
  'fsyncdir',
);

interface Waiting {
  readonly section: Section;
  interrupted?: boolean;
  /** Ends the caller's wait, whatever becomes of the work. */
  readonly letGo: () => void;
}

export class Stalls {
  private readonly waiting = new Map<Request, Waiting>();
  private timer?: NodeJS.Timeout;

  constructor(private readonly context: Context) {}

  run(request: Request, handler: (request: Request) => Later<void>): Later<void> {
    if (!ON_HANDLE.has(request.opcode)) noticeMounts();
    if (!sectionsEnabled() || WITHOUT_SOURCE.has(request.opcode)) return handler(request);
    const section = new Section();
    const outcome = section.run(() => {
      if (this.needsProbe(request)) requireAnswer(this.pathOf(request));
      return handler(request);
    });
    if (!(outcome instanceof Promise)) return undefined;
    if (section.isSetAside) request.copyBody();
    const path = this.pathOf(request);
    const letGo = () => this.letGo(request, section, path);
    this.waiting.set(request, { section, letGo });
    this.timer ??= setInterval(() => this.recheck(), RECHECK_MS).unref();
    return outcome.finally(() => this.waiting.delete(request));
  }

  /** The kernel tells of a signal only once, and it may be a later one that kills. */
  noteInterrupt(request: Request): void {
    const waiting = this.waiting.get(request);
    if (waiting) waiting.interrupted = true;
  }

  private needsProbe(request: Request): boolean {
    const { opcode, pid } = request;
    if (opcode !== OPCODES.read && opcode !== OPCODES.flush) return PROBED.has(opcode);
    const { handle, record } = this.context.files.get(request.u64(0));
    if (opcode === OPCODES.read) return handle.io !== 'shared';
    // Only a rewrite has work to do at a close, and each program that a logger starts closes its log.
    // A writer that was killed must be recognised while it is still there.
    return truncates(record.flags) && !appends(record.flags) && !exitSignal(pid);
  }

  /** Where the kernel last found it, or where its handle is. */
  private pathOf(request: Request): string {
    const { files, inodes } = this.context;
    const opened = ON_HANDLE.has(request.opcode) ? attempt(() => files.get(request.u64(0)).handle.path()) : undefined;
    if (opened !== undefined) return opened;
    const names: string[] = [];
    for (
      let at = inodes.find(request.nodeId);
      at && at.id !== ROOT_ID && names.length < DEEPEST;
      at = inodes.find(at.parent)
    )
      names.unshift(at.name);
    return names.reduce((folder, name) => joinPath(folder, name), '');
  }

  /** A process that is exiting gets no more signals, and waits for its closes whatever happens. */
  private recheck(): void {
    for (const [{ opcode, pid }, { section, interrupted, letGo }] of this.waiting) {
      // Nothing restarts a call that ends with EINTR, so only Ctrl-C may, and only before anything has changed.
      const mayFail = section.isSetAside && !section.hasChanges && opcode !== OPCODES.flush;
      if (interrupted ? pid === 0 || wantsOut(pid, mayFail) : opcode === OPCODES.flush && exitSignal(pid) !== undefined)
        letGo();
    }
    if (this.waiting.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private letGo(request: Request, section: Section, path: string): void {
    const { opcode, unique } = request;
    if (section.isSetAside && opcode !== OPCODES.flush) return section.drop(new FsError('EINTR'));
    // The work goes on, and the kernel ignores its answer. An open or a lookup would be counted though never used.
    if (!isHeld(path) || !(ON_HANDLE.has(opcode) || GIVE_NOTHING.has(opcode))) return;
    this.context.wire.replyError(unique, 'EINTR');
    this.waiting.delete(request);
  }
}
