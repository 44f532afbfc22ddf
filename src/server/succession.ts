/** A server's place in the line of those that a keeper starts: what it gets from the last, and leaves for the next. */
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { by, type OwnMetrics } from '../metrics/own.js';
import { beneath, coveredDescriptor, isWithin } from '../sys/covered.js';
import { closeSoon } from '../sys/io.js';
import { SharedMemory } from '../sys/linux/shared-memory.js';
import { splitMessages } from '../sys/linux/writer-thread.js';
import type { Activity } from '../vfs/activity.js';
import { SERVER } from '../vfs/attr.js';
import { checkpoint, CHECKPOINT_FORMAT } from '../vfs/checkpoint.js';
import { attempt, messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { Revival } from '../vfs/revival.js';
import type { Caller } from '../vfs/types.js';
import type { KeeperLink } from './keeper-link.js';
import { KEEPER_PROTOCOL, type Memo, type Start } from './keeper-messages.js';
import { mergeOptions, type Settings } from './options.js';
import { resolveAgain } from './settings.js';

const STOPPING_MS = 2000;

interface FullMemo extends Memo {
  readonly format: number;
  /** The number of the checkpoint's descriptor. */
  readonly checkpoint: number;
  /** What the endpoint's socket was asked to listen on. */
  readonly metrics?: Settings['metrics'];
}

export class Succession {
  readonly earlier?: FullMemo;
  /** For a copy of the recent samples. */
  readonly past = SharedMemory.create('livefs past').fd;
  private privateState?: string;
  /** Whether the keeper has the device. */
  private held = false;

  private constructor(
    private readonly link: KeeperLink,
    private readonly start: Start,
    readonly settings: Settings,
    private readonly handed: ReadonlyMap<string, number>,
  ) {
    this.earlier = start.memo as FullMemo | undefined;
  }

  /** After a crash the settings stay as they were, whatever has become of the config file. */
  static async begin(link: KeeperLink, start: Start): Promise<Succession> {
    const { format = 0 } = (start.memo ?? {}) as Partial<FullMemo>;
    if (start.protocol > KEEPER_PROTOCOL || format > CHECKPOINT_FORMAT)
      throw new Error('the installed livefs is older than the one that mounted; unmount, and mount again');
    const known = { ...mergeOptions(), ...start.settings };
    const handed = await link.receive(start.names);
    return new Succession(link, start, start.cause === 'reload' ? await resolveAgain(known) : known, handed);
  }

  get covered(): number | undefined {
    return this.handed.get('covered');
  }

  get earlierPast(): number | undefined {
    return this.handed.get('past');
  }

  get status() {
    const { crash, reload } = this.start.restarts;
    return { keeper: this.link.present ? this.link.pid : null, restarts: crash + reload };
  }

  get cause(): Start['cause'] {
    return this.start.cause;
  }

  /** The listening socket, unless the endpoint is to move. */
  takeEndpoint(): number | undefined {
    const fd = this.handed.get('endpoint');
    if (fd === undefined || isDeepStrictEqual(this.earlier?.metrics, this.settings.metrics)) return fd;
    return void fs.closeSync(fd);
  }

  monitor({ counter }: OwnMetrics): void {
    const help = 'Times that a new server took over the mount.';
    counter('restarts_total', help, () => by('cause', this.start.restarts));
  }

  /** Publications outlast a restart even where nobody has `asked` for a state folder. */
  stateFolder(asked: () => string | undefined): string {
    const earlier = this.earlier?.privateState;
    const folder = earlier === undefined ? asked() : undefined;
    if (folder !== undefined) return folder;
    const stat = earlier === undefined ? undefined : attempt(() => fs.lstatSync(earlier));
    if (earlier && stat?.isDirectory() && stat.uid === SERVER.uid) return (this.privateState = earlier);
    for (const home of ['/dev/shm', os.tmpdir(), '/var/tmp'])
      if (!isWithin(home, this.settings.mountpoint))
        this.privateState ??= attempt(() => fs.mkdtempSync(path.join(beneath(home), 'livefs-state-')));
    if (this.privateState) return this.privateState;
    throw new Error('there is nowhere to keep published stats across restarts; name a folder with --state');
  }

  /** Tells the keeper that the last server may go, and waits for what it leaves. */
  async inherit(activity: Activity): Promise<[Revival, device: number]> {
    const { link, settings } = this;
    const handing = link.next('take over');
    await link.send({ type: 'prepared', settings });
    const { numbers } = (await handing) ?? {};
    if (!numbers) throw new Error('the keeper has ended');
    const descriptors = await link.receive(numbers);
    const [fd, device] = [descriptors.get(this.earlier?.checkpoint ?? -1), this.handed.get('device')];
    if (fd === undefined || device === undefined) throw new Error('the last server left nothing to take over');
    const lost = (error: unknown) => activity.gaveUp('', SERVER, 'something was not carried over a restart', error);
    const read = (offset: number, length: number) => new SharedMemory(fd).read(offset, length);
    return [new Revival(read, descriptors, lost, this.start.spins), device];
  }

  /** From here on, the next server starts from this one. */
  async hold(
    { log }: Activity,
    mountId: string | undefined,
    descriptors: { device?: number; endpoint?: number },
    revival?: Revival,
  ): Promise<void> {
    const memory = SharedMemory.create('livefs checkpoint');
    checkpoint.open(memory, (error) =>
      log.error(`the mount will not outlast this server, since its checkpoint failed: ${messageOf(error)}`),
    );
    const [{ privateState }, { metrics }] = [this, this.settings];
    const memo: FullMemo = { format: CHECKPOINT_FORMAT, checkpoint: memory.fd, mountId, privateState, metrics };
    await this.link.holding(memo, { ...descriptors, covered: coveredDescriptor(), past: this.past });
    this.held = true;
    for (const fd of revival?.unclaimed ?? []) closeSoon(fd);
  }

  readonly relay = async (messages: Buffer): Promise<boolean> => {
    const parts = this.start.splits ? [messages] : splitMessages(messages);
    return this.held && (await Promise.all(parts.map((part) => this.link.notify(part)))).every(Boolean);
  };

  /** The request that asks for a reload waits, and is answered by the next server. Gives JSON for the command. */
  async reload(caller: Caller): Promise<string> {
    const { restarts, notReloaded } = this.start;
    if (typeof caller.noted === 'number' && (notReloaded !== undefined || caller.noted < restarts.reload))
      return JSON.stringify({ error: notReloaded });
    caller.note?.(restarts.reload);
    checkpoint.commit();
    const refusal = this.link.next('not reloaded');
    await this.link.send({ type: 'reload' });
    return JSON.stringify({ error: (await refusal)?.message ?? 'its keeper has ended; unmount, and mount again' });
  }

  /** The keeper lets go of the mount and of the source, and will start no other server. */
  async stopping(): Promise<void> {
    this.held = false;
    const answer = this.link.next('go on');
    await this.link.send({ type: 'stopping' });
    // A keeper that has been stopped must not keep the mount.
    await within(STOPPING_MS, answer, () => undefined);
  }

  /** The mount has ended, or was never made. */
  ended(): void {
    if (this.privateState) attempt(() => fs.rmSync(this.privateState ?? '', { recursive: true, force: true }));
  }
}
