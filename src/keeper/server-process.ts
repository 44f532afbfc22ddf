/** One server as its keeper sees it: the process, its holder, and what they say. */
import { spawn, type ChildProcess } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { closeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { SERVE_FOR_KEEPER, type FromKept, type ToKept } from '../server/keeper-messages.js';
import { UsageError } from '../server/options.js';
import { beneath } from '../sys/covered.js';
import { installed, SERVER_FLAGS } from '../sys/installed.js';
import { MOST_AT_ONCE, receiveDescriptors, sendDescriptors, socketPair } from '../sys/linux/descriptors.js';
import { reap, takeDescriptors } from '../sys/linux/holder.js';
import { attempt, codeOf } from '../vfs/errors.js';

type Message<Type> = FromKept & { readonly type: Type };

const ENTRY = installed('entry.cjs');
/** A holder that does not end in this time is closing a file on a source that hangs. */
const HOLDER_END_MS = 1000;

/** Node or livefs may lie in the folder that is protected, and nobody answers there until the server has started. */
function command(): [string, string[]] {
  const around = (file: string) => beneath(file).replace('/proc/self/', `/proc/${process.pid}/`);
  const entry = around(ENTRY);
  const asGiven = entry === ENTRY ? [] : ['--preserve-symlinks', '--preserve-symlinks-main'];
  return [around(process.execPath), [...SERVER_FLAGS, ...asGiven, entry, SERVE_FOR_KEEPER]];
}

export class ServerProcess {
  /** Gives how it ended, in words. */
  readonly ended: Promise<string>;
  status?: number;
  running = true;
  answersPings = false;
  private holder?: number;
  private failure?: Error;
  private readonly child: ChildProcess;
  private readonly events = new EventEmitter();
  private readonly parcels: number;
  private lifeline?: number;
  private readonly childEnded = () => this.checkHolder();

  constructor() {
    const [[parcels, theirParcels], [lifeline, theirLifeline]] = [socketPair(), socketPair()];
    [this.parcels, this.lifeline] = [parcels, lifeline];
    this.child = spawn(...command(), {
      // They are meant for this process, which the service manager knows.
      env: { ...process.env, NOTIFY_SOCKET: undefined },
      cwd: '/',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc', theirParcels, theirLifeline],
    });
    for (const fd of [theirParcels, theirLifeline]) closeSync(fd);
    this.ended = new Promise<string>((resolve) => {
      this.child.on('error', (error) => resolve(`could not be started (${error.message})`));
      this.child.on('exit', (status, signal) => {
        this.status = status ?? undefined;
        const words = () => (signal ? `was killed by ${signal}` : `ended with status ${status ?? 0}`);
        // Its last words may still be on their way.
        setImmediate(() => resolve(this.failure ? `failed: ${this.failure.message}` : words()));
      });
    }).finally(() => (this.running = false));
    this.child.on('message', (message: FromKept) => this.running && this.events.emit(message.type, message));
    this.on('holder', ({ pid, answersPings = false }) => ([this.holder, this.answersPings] = [pid, answersPings]));
    this.on('failed', ({ message, usage }) => (this.failure = new (usage ? UsageError : Error)(message)));
    process.on('SIGCHLD', this.childEnded);
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  on<Type extends FromKept['type']>(type: Type, act: (message: Message<Type>) => void): void {
    this.events.on(type, act);
  }

  /** Fails if the server ends first. */
  next<Type extends FromKept['type']>(type: Type): Promise<Message<Type>> {
    return new Promise((resolve, reject) => {
      this.events.once(type, resolve);
      void this.ended.then((how) => reject(this.failure ?? new Error(`the serving process ${how}`)));
    });
  }

  send(message: ToKept): void {
    if (this.child.connected) this.child.send(message, () => undefined);
  }

  /** The descriptors follow the message, as fast as the server takes them. */
  async sendWith(message: ToKept, fds: number[]): Promise<void> {
    for (let at = 0, told = false; this.running && (at < fds.length || !told); told = true) {
      try {
        sendDescriptors(this.parcels, fds.slice(at, at + MOST_AT_ONCE));
        at += MOST_AT_ONCE;
      } catch (error) {
        if (!codeOf(error)) throw error;
        await sleep(1);
      }
      if (!told) this.send(message);
    }
  }

  receive(): number[] {
    return receiveDescriptors(this.parcels);
  }

  kill(): void {
    this.child.kill('SIGKILL');
  }

  /** Once it has ended: the files that it had open, by their numbers. Undefined if its holder has gone too. */
  takeDescriptors(): Map<number, number> | undefined {
    const { holder } = this;
    return holder === undefined ? undefined : attempt(() => takeDescriptors(holder));
  }

  /** From here on its descriptors end with it. */
  async endHolder(): Promise<void> {
    const { holder, lifeline } = this;
    this.holder = this.lifeline = undefined;
    process.off('SIGCHLD', this.childEnded);
    if (lifeline !== undefined) closeSync(lifeline);
    if (holder === undefined) return;
    attempt(() => process.kill(holder, 'SIGKILL'));
    for (const deadline = Date.now() + HOLDER_END_MS; !reap(holder) && Date.now() < deadline;) await sleep(1);
  }

  async dispose(): Promise<void> {
    this.kill();
    await this.ended;
    await this.endHolder();
    closeSync(this.parcels);
  }

  private checkHolder(): void {
    if (this.holder === undefined || !reap(this.holder)) return;
    this.holder = undefined;
    this.send({ type: 'holder ended' });
  }
}
