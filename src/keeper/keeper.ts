/**
 * The process that outlives the servers of a mount. It answers no request and knows nothing of what they keep: when
 * one ends, it gives that one's descriptors to the next. It never calls into the mount, and loads no code once that
 * is there.
 */
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { KEEPER_PROTOCOL, type Memo, type Occasion, type Restarts } from '../server/keeper-messages.js';
import { createLog } from '../server/log.js';
import type { FromServer } from '../server/messages.js';
import { beneath, coveredDescriptor, holdCovered } from '../sys/covered.js';
import { duplicate } from '../sys/linux/descriptors.js';
import { abortConnection, FuseDevice } from '../sys/linux/fuse-device.js';
import { detach, mountAt } from '../sys/mounts.js';
import { attempt, messageOf } from '../vfs/errors.js';
import { ServerProcess } from './server-process.js';
import { watch, type Hang } from './watchdog.js';

/** The mount is given up when this many servers in a row have each served for less than `BRIEF_MS`. */
const MOST_DEATHS = 10;
const BRIEF_MS = 500;
/** After each server in a row that could not start, the next waits this much longer: an upgrade may be under way. */
const BACK_OFF_MS = 100;
/** A server that has not come as far as the disk by then is stuck, and counts as several deaths. */
const START_MS = 20_000;
const STUCK_DEATHS = 4;
const LEAVE_MS = 2000;
/** A server that spins before it has answered this many pings has met the same fault as the last. */
const SAME_FAULT = 3;
/** The mount is given up at this many of those in a row, since its callers get no answers. */
const MOST_SPINS = 4;

type Ready = Extract<FromServer, { type: 'ready' }>;

export class Keeper {
  /** The server whose descriptors the next one is to get. */
  private holding?: ServerProcess;
  private serving?: ServerProcess;
  /** Those descriptors, once that server has ended. */
  private left?: Map<number, number>;
  private named = new Map<string, number>();
  private device?: FuseDevice;
  private memo?: Memo;
  private readonly restarts: Restarts = { crash: 0, reload: 0 };
  private deaths = 0;
  /** The last server that was killed for spinning, and how many in a row were. */
  private spun?: { readonly server: ServerProcess; readonly count: number };
  private notReloaded?: string;
  private stopAsked = false;
  private stopping = false;
  private reloadAsked?: () => void;
  private logged?: [file: string | undefined, log: ReturnType<typeof createLog>];

  constructor(private occasion: Occasion) {}

  /** Resolves once the mount answers. `server` may have been started ahead. */
  async mount(server = new ServerProcess()): Promise<Ready> {
    process.chdir('/');
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => this.stop());
    try {
      await this.start(server);
      return await this.serve(server);
    } catch (error) {
      await server.dispose();
      await this.clearUp();
      throw error;
    }
  }

  stop(): void {
    this.stopAsked = true;
    this.serving?.send({ type: 'stop' });
  }

  /** Resolves with the exit status once the mount has ended. */
  async keep(): Promise<number> {
    for (let server = this.serving; server; server = this.serving) {
      const since = Date.now();
      const successor = await this.untilReplaced(server);
      const how = await server.ended;
      this.serving = undefined;
      if (this.stopping) {
        await server.dispose();
        await this.clearUp();
        return server.status ?? 1;
      }
      this.restarts[successor ? 'reload' : 'crash']++;
      if (successor || Date.now() - since >= BRIEF_MS) this.deaths = 0;
      if (!successor) this.noteDeath(server, how);
      await this.replace(server, successor).catch(async (error: unknown) => {
        await this.clearUp();
        this.log('fatal', `gave up and unmounted: ${messageOf(error)}`);
      });
    }
    return 1;
  }

  /** Resolves when `server` has ended, with its successor if that was for a reload. */
  private async untilReplaced(server: ServerProcess): Promise<ServerProcess | undefined> {
    for (;;) {
      await new Promise<void>((resolve) => {
        this.reloadAsked = resolve;
        void server.ended.then(() => resolve());
      });
      if (!server.running) return undefined;
      const successor = new ServerProcess();
      this.notReloaded = undefined;
      try {
        const crashed = server.ended.then(() => Promise.reject(new Error('the server has ended')));
        await Promise.race([this.prepare(successor, 'reload'), crashed]);
        if (this.stopping || this.stopAsked) throw new Error('it is being unmounted');
      } catch (error) {
        await successor.dispose();
        if (!server.running as boolean) return undefined;
        this.log('warn', `did not reload: ${messageOf(error)}`);
        server.send({ type: 'not reloaded', message: messageOf(error) });
        continue;
      }
      server.send({ type: 'leave' });
      const stubborn = setTimeout(() => server.kill(), LEAVE_MS);
      await server.ended.finally(() => clearTimeout(stubborn));
      if (!this.stopping as boolean) return successor;
      return void (await successor.dispose());
    }
  }

  private async replace(ended: ServerProcess, prepared?: ServerProcess): Promise<void> {
    for (let server = ended, failures = 0; ; prepared = undefined) {
      const hopeless = this.deaths >= MOST_DEATHS || this.spins >= MOST_SPINS;
      const next = prepared ?? (hopeless ? undefined : new ServerProcess());
      // The next one loads meanwhile.
      if (server === this.holding) this.left = server.takeDescriptors();
      await server.dispose();
      const { left } = this;
      if (!next && this.spins >= MOST_SPINS) throw new Error(`${MOST_SPINS} servers in a row were spinning`);
      if (!next) throw new Error(`${MOST_DEATHS} servers in a row ended at once`);
      if (!left) throw await next.dispose().then(() => new Error("the server's open files ended with it"));
      try {
        if (!prepared) await this.prepare(next, 'crash');
        const serving = this.serve(next);
        const held = this.bounded(next, next.next('holding'));
        await Promise.all([
          serving,
          held,
          next.sendWith({ type: 'take over', numbers: [...left.keys()] }, [...left.values()]),
        ]);
        return;
      } catch (error) {
        if (prepared) this.notReloaded = messageOf(error);
        next.kill();
        this.noteDeath(next, await next.ended);
        if (this.deaths < MOST_DEATHS) await sleep(failures++ * BACK_OFF_MS);
        server = next;
      }
    }
  }

  private start(server: ServerProcess, cause?: keyof Restarts): Promise<void> {
    const { occasion, memo, named, notReloaded, spins } = this;
    const restarts = { ...this.restarts, reload: this.restarts.reload + Number(cause === 'reload') };
    const start = { ...occasion, protocol: KEEPER_PROTOCOL, cause, memo, restarts, notReloaded, spins, splits: true };
    return server.sendWith({ type: 'start', ...start, names: [...named.keys()] }, [...named.values()]);
  }

  /** Its settings become those of later servers only once it has shown that they work. */
  private async prepare(server: ServerProcess, cause: keyof Restarts): Promise<void> {
    const [{ settings }] = await this.bounded(
      server,
      Promise.all([server.next('prepared'), this.start(server, cause)]),
    );
    server.on('ready', () => (this.occasion = { ...this.occasion, settings }));
  }

  private bounded<T>(server: ServerProcess, step: Promise<T>): Promise<T> {
    const timer = setTimeout(() => {
      if (!this.serving) this.deaths += STUCK_DEATHS - 1;
      this.log('error', `a new server did not start within ${START_MS / 1000} s`);
      server.kill();
    }, START_MS);
    return step.finally(() => clearTimeout(timer));
  }

  private async serve(server: ServerProcess): Promise<Ready> {
    server.on('holding', ({ memo, names }) => {
      const fds = server.receive();
      this.letGo();
      const spinsBefore = this.spins;
      watch(server, (how, answered) => this.endHung(server, how, answered < SAME_FAULT ? spinsBefore : 0));
      [this.holding, this.memo] = [server, memo];
      this.named = new Map(names.map((name, index) => [name, fds[index] ?? -1]));
      this.device ??= new FuseDevice(duplicate(this.named.get('device') ?? -1));
      const covered = this.named.get('covered');
      // A server's own code may be reached through this one, so it keeps its number.
      if (covered !== undefined && coveredDescriptor() === undefined)
        holdCovered(this.occasion.settings.mountpoint, duplicate(covered));
      server.send({ type: 'go on' });
    });
    server.on('notify', ({ message }) => {
      void this.device?.sendOffThread(Buffer.from(message, 'base64')).then(() => server.send({ type: 'notified' }));
    });
    server.on('reload', () => this.reloadAsked?.());
    server.on('stopping', () => {
      this.stopping = true;
      this.device?.close();
      // Whoever sees the server end may go on to unmount the disk.
      const covered = coveredDescriptor();
      if (covered !== undefined) fs.closeSync(covered);
      this.letGo();
      void server.endHolder().then(() => server.send({ type: 'go on' }));
    });
    const ready = await server.next('ready');
    this.serving = server;
    if (this.stopAsked) this.stop();
    return ready;
  }

  private get spins(): number {
    return this.spun && this.spun.server === this.holding ? this.spun.count : 0;
  }

  private endHung(server: ServerProcess, how: Hang, spinsBefore: number): void {
    if (how === 'spinning') this.spun = { server, count: spinsBefore + 1 };
    this.log('error', `the server is ${how} and answers nobody, so it is killed`, { server: server.pid });
    server.kill();
  }

  private letGo(): void {
    for (const fd of [...this.named.values(), ...(this.left?.values() ?? [])]) attempt(() => fs.closeSync(fd));
    [this.named, this.left] = [new Map<string, number>(), undefined];
  }

  /** With the last descriptor of the device, every caller that still waits gets an error. */
  private async clearUp(): Promise<void> {
    const [{ mountpoint }, { mountId, privateState } = {}] = [this.occasion.settings, this.memo];
    this.letGo();
    this.device?.close();
    const isThere = async () => mountId !== undefined && (await mountAt(mountpoint))?.id === mountId;
    if (await isThere()) abortConnection(mountpoint, mountId ?? '');
    if (await isThere())
      await detach(mountpoint).catch((error: unknown) => this.log('error', `cannot unmount: ${messageOf(error)}`));
    if (privateState) attempt(() => fs.rmSync(privateState, { recursive: true, force: true }));
  }

  private noteDeath(server: ServerProcess, how: string): void {
    this.deaths++;
    this.log('error', `the server ${how}`, { server: server.pid });
  }

  private log(level: 'warn' | 'error' | 'fatal', message: string, fields = {}): void {
    const { settings, logLevel } = this.occasion;
    try {
      const logFile = settings.logFile && beneath(settings.logFile);
      if (!this.logged || this.logged[0] !== logFile)
        this.logged = [logFile, createLog({ ...settings, logFile }, logLevel)];
      this.logged[1][level]({ mountpoint: settings.mountpoint, ...fields }, message);
    } catch {
      // A log that cannot be opened must not cost the mount.
    }
  }
}
