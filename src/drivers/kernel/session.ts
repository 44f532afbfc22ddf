/** The request loop of one mount. */
import { availableParallelism } from 'node:os';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { helper } from '../../sys/linux/helper.js';
import { hasOnlyRoutineSignals, processStatus } from '../../sys/process.js';
import { OpStats, type Activity } from '../../vfs/activity.js';
import { without } from '../../vfs/busy-tables.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { codeOf, fail, messageOf } from '../../vfs/errors.js';
import { within } from '../../vfs/later.js';
import { DESCRIPTORS_PER_OPEN, quotas } from '../../vfs/quotas.js';
import type { Revival } from '../../vfs/revival.js';
import { BRIEFLY, type Later, type Node } from '../../vfs/types.js';
import type { Connection, DriverSettings } from '../driver.js';
import { attrHandlers } from './attr-handlers.js';
import { Context, type Device, type Handlers } from './context.js';
import { folderHandlers } from './folder-handlers.js';
import { whenGone } from './gone.js';
import { handshake } from './handshake.js';
import { helperHandlers } from './helper-handlers.js';
import { ioHandlers } from './io-handlers.js';
import { nameHandlers } from './name-handlers.js';
import { openHandlers } from './open-handlers.js';
import { ALL_OPCODES as OPCODES, IN_HEADER, opcodes, type Operation } from './protocol.js';
import { replayHandlers } from './replay-handlers.js';
import { Request } from './request.js';
import { Stalls } from './stalls.js';
import { takeOver } from './takeover.js';
import { Unbound } from './unbound.js';
import { Watchers } from './watchers.js';

/** A program's next request usually follows within this time, and waking up for it costs more than looking. */
const STAY_AWAKE_MS = availableParallelism() > 1 ? 0.06 : 0;
/** The same goes for what a request waits for, such as an application's answer or a quick sync. */
const AWAIT_AWAKE_MS = STAY_AWAKE_MS * 5;
/** Timers, scrapes and finished work get a turn at least this often. */
const SLICE_MS = 1;
/** While requests wait for that turn, the next is looked for only this long. */
const SHORT_SLICE_MS = 0.25;
const SIGNAL_RECHECK_MS = 25;
const WRITE_BACK_MS = 3000;

const UNANSWERED = opcodes('forget', 'batch_forget', 'interrupt');
/** No program makes these. */
const KERNELS_OWN: ReadonlySet<number> = new Set([...UNANSWERED, OPCODES.init, OPCODES.release, OPCODES.releasedir]);
const RENAMES = opcodes('rename', 'rename2');
const OPENS = opcodes('open', 'create', 'opendir');

const UNCOUNTED = new OpStats();

const isHelper = (pid: number) => processStatus(pid)?.name === 'livefs helper';

export class Session implements Connection {
  readonly started: Promise<void>;
  readonly ended: Promise<void>;
  private end!: () => void;
  private readonly context: Context;
  private readonly routes = new Map<number, { handler: (request: Request) => Later<void>; stats: OpStats }>();
  private readonly forHelper = new Map<number, Handlers['lookup']>();
  private waiting = new Map<number, Request>();
  private readonly unbound: Unbound;
  private readonly stalls: Stalls;
  private buffer: Buffer;
  private reading = false;
  private lastBusy = 0;
  private lastWait = 0;
  private scheduled = false;

  constructor(
    private readonly device: Device,
    private readonly settings: DriverSettings,
    root: Node,
    private readonly activity: Activity,
    /** Given where the mount is an earlier server's. */
    revival?: Revival,
  ) {
    const [watchers, isLocked] = [new Watchers(settings.mountpoint), (id: number) => this.mayHoldLock(id)];
    const context = (this.context = new Context(device, root, activity, watchers, settings, isLocked));
    this.buffer = context.buffers.take();
    this.unbound = new Unbound(context, root);
    this.stalls = new Stalls(context);
    this.ended = new Promise((resolve) => (this.end = resolve));
    this.started = new Promise((resolve, reject) => {
      const init = (request: Request) => {
        try {
          handshake(context, request, settings);
          resolve();
        } catch (error) {
          reject(new Error(messageOf(error)));
          throw error;
        }
      };
      if (revival) resolve();
      else this.route({ init });
      void this.ended.then(() => reject(new Error('it was unmounted while starting')));
    });
    const usual = [nameHandlers, attrHandlers, openHandlers, ioHandlers, folderHandlers].reduce<Handlers>(
      (all, handlers) => ({ ...all, ...handlers(context, this.unbound) }),
      {},
    );
    this.route(checkpoint.enabled ? { ...usual, ...replayHandlers(context, usual) } : usual);
    for (const [name, handler] of Object.entries(helperHandlers(context, usual)))
      this.forHelper.set(OPCODES[name as Operation], handler);
    this.route({
      interrupt: (request) => this.interrupt(request.u64(0)),
      destroy: (request) => context.reply(request),
    });
    quotas.descriptors.countWith((add) => this.waiting.forEach(({ uid }) => add(uid, 1)));
    for (const root of [context, context.lastAnswer]) checkpoint.keep(root);
    if (revival) takeOver(context, this.unbound, device, revival, (requests) => this.start(requests));
    else this.start([]);
  }

  get descriptor(): number {
    return this.device.fd;
  }

  get dormant(): number {
    return this.context.inodes.dormant.size;
  }

  get caches(): string | undefined {
    return this.context.caches.state;
  }

  whyNoPassthrough(): string | undefined {
    return this.context.backing.whyNot;
  }

  inUse(node: Node): void {
    this.context.inodes.of(node);
  }

  attrChanged(node: Node): void {
    for (const inode of this.context.inodes.of(node)) this.context.wire.expireAttr(inode.id);
  }

  /** A notification would wait for the folder's lock, where not even SIGKILL could end it. The helper can be killed. */
  async nameChanged(path: string): Promise<void> {
    const expired = sleep(BRIEFLY * 1000, true, { ref: false });
    const done = await Promise.race([helper.run('lookUpAgain', this.settings.mountpoint, path), expired]);
    if (!done) await expired;
  }

  settled(): Promise<void> {
    return this.context.caches.settled();
  }

  contentChanged(previous: Node, current: Node, path: string, unannounced: boolean): void {
    const { inodes, watchers } = this.context;
    this.attrChanged(previous);
    if (previous !== current) inodes.replaced(previous, current);
    for (const inode of [...inodes.earlierThan(current), ...(previous === current ? inodes.of(current) : [])])
      watchers.tell(inode, true);
    if (watchers.seenTooEarly.delete(previous) || unannounced) watchers.tell(path, true);
  }

  /** Requests come in order, and each caller can add only so many, so a bounded run reaches all that waited. */
  catchUp(): void {
    for (let count = 0; this.reading && count < 1000 && this.serveNext(); count++);
  }

  prepareToLeave(): Promise<void> {
    return this.context.inodes.shrink(0);
  }

  async stop(): Promise<void> {
    this.context.watchers.stop();
    await within(WRITE_BACK_MS, this.context.files.writeBackAll(), () => undefined);
    this.catchUp();
    this.context.stopped = true;
    this.context.caches.close();
    this.context.redirects.cancelAll();
    this.context.files.abandonAll();
    // Followers answer with the end of the file first.
    await nextTurn();
    for (const request of this.waiting.values()) request.interrupt();
  }

  close(): void {
    this.device.close();
  }

  private start(replays: Request[]): void {
    this.context.redirects.waitAfresh();
    for (const request of replays) {
      this.serve(request);
      if (this.waiting.has(request.unique)) this.context.wire.repeatInterrupt(request.unique);
    }
    this.reading = true;
    this.device.onReadable(() => this.pump());
  }

  private route(handlers: Handlers): void {
    for (const [name, handler] of Object.entries(handlers)) {
      this.routes.set(OPCODES[name as Operation], { handler, stats: this.activity.op(name) });
    }
  }

  private pump(): void {
    const start = performance.now();
    const waiting = this.waiting.size;
    // A request that has to wait ends the run, so that the work it started gets going.
    while (
      (this.serveNext() || this.staysHere(start)) &&
      this.waiting.size <= waiting &&
      this.lastBusy - start < SLICE_MS
    );
    // Whatever was served may have settled promises, which only run once the loop calls back.
    if (this.scheduled || (this.lastBusy < start && !this.expectsWork())) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.pump();
    });
  }

  /** A turn of the event loop costs as much as a small request. A scan makes it take longer still. */
  private staysHere(since: number): boolean {
    if (this.lastBusy < since || (this.waiting.size > 0 && this.lastBusy - since > SHORT_SLICE_MS)) return false;
    return performance.now() - this.lastBusy < STAY_AWAKE_MS;
  }

  private expectsWork(): boolean {
    const now = performance.now();
    return now - this.lastBusy <= STAY_AWAKE_MS || (this.waiting.size > 0 && now - this.lastWait < AWAIT_AWAKE_MS);
  }

  private serveNext(): boolean {
    const length = this.device.receive(this.buffer);
    if (length < 0) {
      this.device.close();
      setImmediate(this.end);
    }
    if (length < IN_HEADER) return false;
    this.serve(new Request(this.buffer, length));
    return true;
  }

  private serve(request: Request): void {
    const instead = this.helperRoute(request);
    const route = instead ? { handler: instead, stats: UNCOUNTED } : this.routes.get(request.opcode);
    // The kernel goes on sending some of these, such as the ioctl of each `isatty`, and a thrown error is slow.
    if (!route) return this.context.wire.replyError(request.unique, 'ENOSYS');
    const start = performance.now();
    if (!instead && !KERNELS_OWN.has(request.opcode)) this.activity.called(route.stats, request, start);
    const finish = (failed: boolean) => {
      if (request.waited || request.replayed || request.retry || request.noted !== undefined)
        checkpoint.expire(request);
      route.stats.record(((this.lastBusy = performance.now()) - start) / 1000, failed);
    };
    let outcome: Later<void>;
    try {
      if (this.context.stopped && !UNANSWERED.has(request.opcode)) fail('ENOTCONN');
      request.retry ||= this.context.redirects.isRetrying(request.pid, request.nodeId);
      const { handler } = route;
      if (OPENS.has(request.opcode) && !request.retry && !request.replayed)
        quotas.descriptors.take(request, 1, () => this.nameIn(request), DESCRIPTORS_PER_OPEN);
      const binding = UNANSWERED.has(request.opcode) ? undefined : this.unbound.bindFor(request);
      outcome = binding ? binding.then(() => this.stalls.run(request, handler)) : this.stalls.run(request, handler);
    } catch (error) {
      this.refuse(request, error);
      return finish(true);
    }
    if (!(outcome instanceof Promise)) return finish(false);

    this.waiting.set(request.unique, request);
    this.lastWait = start;
    const { buffers } = this.context;
    const lent = request.opcode === OPCODES.write && !request.replayed ? this.buffer : undefined;
    if (lent) this.buffer = buffers.take();
    // The next request is read over it.
    else request.copyBody();
    if (checkpoint.enabled) {
      request.waited = true;
      checkpoint.keep(request);
      checkpoint.commit();
    }
    const settle = (failed: boolean) => {
      this.waiting = without(this.waiting, request.unique);
      if (lent) buffers.giveBack(lent);
      finish(failed);
    };
    outcome.then(
      () => settle(false),
      (error: unknown) => {
        this.refuse(request, error);
        settle(true);
      },
    );
  }

  private mayHoldLock(folder: number): boolean {
    for (const request of this.waiting.values())
      if (request.nodeId === folder || (RENAMES.has(request.opcode) && request.u64(0) === folder)) return true;
    return false;
  }

  /** The driver knows no paths. */
  private nameIn(request: Request): string {
    return request.opcode === OPCODES.create
      ? request.name(16)
      : (this.context.inodes.find(request.nodeId)?.name ?? '');
  }

  /** The calls of an earlier server's helper must not be taken for real ones. */
  private helperRoute({ pid, opcode }: Request): Handlers['lookup'] {
    const { context } = this;
    const known = context.helpers.includes(pid);
    if (pid !== helper.pid)
      return known && this.forHelper.has(opcode) && isHelper(pid) ? () => fail('ENOENT') : undefined;
    if (!known && checkpoint.enabled) {
      context.helpers = [...context.helpers.filter(isHelper), pid];
      checkpoint.commit();
    }
    return this.forHelper.get(opcode);
  }

  private refuse(request: Request, error: unknown): void {
    this.activity.failed(error, request);
    if (UNANSWERED.has(request.opcode)) return;
    let code = codeOf(error) ?? 'EIO';
    // The kernel would never send this kind of request again, to any file.
    if (code === 'ENOSYS') code = 'EOPNOTSUPP';
    if (code === 'ESTALE' || code === 'ENOENT') code = whenGone(this.context, request, code, this.settings.allowOther);
    this.context.wire.replyError(request.unique, code);
  }

  /**
   * The kernel reports every signal, and does not restart a call that we end with EINTR. A shell's
   * `> file` must not fail because a child exited, so a bounded wait outlasts such signals. The
   * kernel reports only once, so we then look for a more serious one ourselves.
   */
  private interrupt(unique: number): void {
    const request = this.waiting.get(unique);
    if (!request) return;
    this.stalls.noteInterrupt(request);
    if (request.unbounded || !hasOnlyRoutineSignals(request.pid)) request.interrupt();
    else setTimeout(() => this.interrupt(unique), SIGNAL_RECHECK_MS).unref();
  }
}
