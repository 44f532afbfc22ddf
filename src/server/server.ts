/** The life of one mount, in the process that serves it. */
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import type { Logger } from 'pino';
import { ALL_CAPABILITIES, type Capability } from '../drivers/capabilities.js';
import type { Connection, Driver } from '../drivers/driver.js';
import { selectDriver } from '../drivers/select.js';
import type { Endpoint } from '../metrics/endpoint.js';
import { rounded, type Row } from '../stats/format.js';
import type { StateSettings } from '../stats/state/index.js';
import { beneath } from '../sys/covered.js';
import { guardInherited, stopGuarding } from '../sys/guard/index.js';
import { SERVER_FLAGS, VERSION } from '../sys/installed.js';
import { detach, mountAt } from '../sys/mounts.js';
import { Activity } from '../vfs/activity.js';
import { fail, messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { firstProblem } from './doctor.js';
import { Filesystem } from './filesystem.js';
import type { Occasion } from './keeper-messages.js';
import { createLog, logWritten } from './log.js';
import type { Application } from './messages.js';
import { prepareMountpoint } from './mountpoint.js';
import { UsageError, type Settings } from './options.js';
import { credentialFilesOf, holdSource, stateFolderOf } from './protection.js';
import { makeStatsKnown, runBesideSource, sourceStatus, sourceTrouble, watchSource } from './source-health.js';
import type { Succession } from './succession.js';
import { noticesOf } from './settings.js';
import { warningsBeforeMount } from './warnings.js';

/** Time for `livefs unmount` to read its answer before requests are refused. */
const FAREWELL_MS = 20;
/** Time for scrapes under way to end before a reload. */
const LEAVE_MS = 300;
const SHRINK_MS = 1000;

function checkCapabilities(settings: Settings, { name, capabilities }: Driver): void {
  const needs: [asked: boolean, flag: string, Capability, reason: string][] = [
    [settings.protect, 'protect', 'protect', 'it reaches files by their paths, which would lead into its own mount'],
    [Boolean(settings.restart), '--restart', 'restart', 'its connection cannot be handed over'],
    [settings.atomic.length > 0, '--atomic', 'rewrites', 'it cannot stage a rewrite'],
    [settings.allowOther, '--allow-other', 'allow-other', "every caller would get the server's rights"],
    [settings.share.length > 0, '--share', 'share-modes', 'it does not see each open'],
    [settings.shareWait > 0, '--share-wait', 'share-wait', 'Ctrl-C could not end a wait'],
    [settings.mandatoryLocks.length > 0, '--mandatory-locks', 'source-locks', 'it does not see locks'],
  ];
  for (const [asked, flag, capability, reason] of needs) {
    if (asked && !capabilities.has(capability))
      throw new UsageError(
        `${flag} is refused with ${name}, because ${reason}; drop it, or use the kernel driver on Linux`,
      );
  }
}

export interface Circumstances extends Omit<Occasion, 'settings'> {
  /** Given under a keeper. */
  readonly succession?: Succession;
}

export class Server {
  /** Resolves once it has stopped, for whatever reason. */
  readonly stopped: Promise<void>;
  private readonly filesystem: Filesystem;
  private readonly activity: Activity;
  private connection?: Connection;
  private endpoint?: Endpoint;
  private mountId?: string;
  private stopping = false;
  private askToStop!: () => void;

  private constructor(
    private readonly settings: Settings & StateSettings,
    private readonly driver: Driver,
    readonly log: Logger,
    /** What the user should hear. It has been logged. */
    readonly warnings: string[],
    application?: Application,
    private readonly succession?: Succession,
  ) {
    this.activity = new Activity(log);
    this.filesystem = new Filesystem({
      settings,
      driver,
      application,
      succession,
      activity: this.activity,
      notifier: {
        inUse: (node) => this.connection?.inUse?.(node),
        attrChanged: (node) => this.connection?.attrChanged(node),
        nameChanged: (path) => this.connection?.nameChanged(path),
        settled: () => this.connection?.settled?.(),
        contentChanged: (...change) => this.connection?.contentChanged(...change),
      },
      status: () => this.status(),
      unmount: () => void sleep(FAREWELL_MS).then(this.askToStop),
    });
    this.stopped = new Promise<void>((resolve) => (this.askToStop = resolve)).then(() => this.shutDown());
  }

  static async start(settings: Settings, circumstances: Circumstances): Promise<Server> {
    const { logLevel, application, launcher, succession } = circumstances;
    const resumed = succession?.earlier !== undefined;
    const driver = await selectDriver(settings.driver);
    checkCapabilities(settings, driver);
    if (!resumed) await prepareMountpoint(settings.mountpoint);
    if (settings.protect) await holdSource(settings, succession?.covered);
    const log = createLog({ ...settings, logFile: settings.logFile && beneath(settings.logFile) }, logLevel);
    await watchSource(settings, driver, log);
    const warnings: string[] = [];
    const asked = () => stateFolderOf(settings, driver.disk, (message) => warnings.push(message));
    const state = {
      state: succession?.stateFolder(asked) ?? asked(),
      ...(succession && { restartable: true, resumed, relay: succession.relay }),
    };
    let server: Server | undefined;
    try {
      server = new Server({ ...settings, ...state }, driver, log, warnings, application, succession);
      await (resumed ? server.takeOver(succession) : server.open(launcher));
      return server;
    } catch (error) {
      server?.endpoint?.close();
      if (!resumed) succession?.ended();
      throw error;
    }
  }

  get metricsUrl(): string | undefined {
    return this.endpoint?.url;
  }

  stop(): Promise<void> {
    this.askToStop();
    return this.stopped;
  }

  /** Ends this process for a reload. That is safe at any moment, so the waits are short. */
  async leave(): Promise<void> {
    await within(SHRINK_MS, this.connection?.prepareToLeave?.(), () => undefined);
    await within(LEAVE_MS, this.endpoint?.finish(), () => undefined);
    await logWritten();
    this.filesystem.endCommands();
    // Node's own exit would wait for the thread pool.
    if (!this.stopping) process.kill(process.pid, 'SIGKILL');
  }

  /** A program's mount must end with the program, and only the keeper would have heard of that. */
  keeperEnded(forProgram: boolean): void {
    if (this.stopping) return;
    this.log.error(`the keeper has ended, so the mount ${forProgram ? 'ends too' : 'will not outlast this server'}`);
    if (forProgram) this.askToStop();
  }

  private async takeOver(succession: Succession): Promise<void> {
    const { settings, filesystem, activity, driver } = this;
    const socket = succession.takeEndpoint();
    // What can fail comes first, while the last server may still be there.
    if (socket === undefined) await this.listen();
    else await (await import('../metrics/credentials.js')).Credentials.load(credentialFilesOf(settings));
    const [revival, device] = await succession.inherit(activity);
    guardInherited();
    const connection = driver.takeOver?.(settings, filesystem.root, activity, device, revival) ?? fail('ENOTSUP');
    filesystem.revive(revival);
    revival.reviveAll();
    this.mountId = succession.earlier?.mountId;
    await succession.hold(activity, this.mountId, { device, endpoint: socket ?? this.endpoint?.fd }, revival);
    this.connection = connection;
    await filesystem.recover();
    await revival.recoverAll();
    if (socket !== undefined) await this.listen(socket);
    revival.resumeAll();
    void connection.ended.then(this.askToStop);
    const [level, outcome] =
      succession.cause === 'reload' ? (['info', 'reloaded'] as const) : (['warn', 'restarted'] as const);
    this.log[level]({ mountpoint: settings.mountpoint, version: VERSION, ...succession.status }, outcome);
  }

  private async open(launcher?: number): Promise<void> {
    const { settings, filesystem } = this;
    await this.listen();
    await filesystem.recover();
    this.warnings.push(...(await warningsBeforeMount(settings, launcher)));
    try {
      this.connection = await this.driver.mount(settings, filesystem.root, this.activity);
    } catch (error) {
      const message = messageOf(error);
      const cure =
        firstProblem(settings)?.cure ??
        (message.includes('; ') ? undefined : 'run livefs doctor, and check that you can write to the mountpoint');
      throw new Error(`cannot mount ${settings.mountpoint}: ${message}${cure ? `; ${cure}` : ''}`);
    }
    void this.connection.ended.then(this.askToStop);
    this.mountId = (await mountAt(settings.mountpoint))?.id;
    const descriptors = { device: this.connection.descriptor, endpoint: this.endpoint?.fd };
    await this.succession?.hold(this.activity, this.mountId, descriptors).catch(async (error: unknown) => {
      await this.stop();
      throw new Error(`cannot set up restarts: ${messageOf(error)}; mount it with --no-restart`);
    });
    await makeStatsKnown(settings);
    for (const warning of this.warnings) this.log.warn(warning);
    for (const notice of noticesOf(settings)) this.log.info(notice);
    this.log.info(
      { mountpoint: settings.mountpoint, source: settings.source, driver: this.driver.name, metrics: this.metricsUrl },
      'mounted',
    );
  }

  private async listen(fd?: number): Promise<void> {
    const address = this.settings.metrics;
    if (!address) return;
    const { startEndpoint } = await import('../metrics/endpoint.js');
    this.endpoint = await startEndpoint({ ...address, fd }, credentialFilesOf(this.settings), {
      scrape: async (dialect) => {
        await this.connection?.catchUp();
        return this.filesystem.scrape(dialect);
      },
      log: this.log,
      trouble: sourceTrouble,
      healthy: () => this.connection !== undefined && !this.stopping,
    });
  }

  private status(): Row {
    const { settings, driver } = this;
    const whyNot = this.connection?.whyNoPassthrough();
    return {
      pid: process.pid,
      version: VERSION,
      driver: driver.name,
      uptime: rounded(process.uptime(), 1),
      mountpoint: settings.mountpoint,
      source: settings.source ?? null,
      ...sourceStatus(settings),
      metrics: this.metricsUrl ?? null,
      passthrough: whyNot === undefined ? 'yes' : `no, ${whyNot}`,
      ...(this.connection?.caches && { caches: this.connection.caches }),
      ...(this.connection?.dormant && { dormant: this.connection.dormant }),
      ...this.succession?.status,
      unsupported: ALL_CAPABILITIES.filter((capability) => !driver.capabilities.has(capability)).join(' ') || null,
    };
  }

  /** The mount goes only after the last commit, so whoever sees it gone finds the source complete. */
  private async shutDown(): Promise<void> {
    const { mountpoint } = this.settings;
    const step = (work: Promise<void> | undefined) =>
      work?.catch((error: unknown) => this.log.error(`while unmounting: ${messageOf(error)}`));
    this.stopping = true;
    stopGuarding();
    await this.succession?.stopping();
    this.endpoint?.close();
    await step(this.connection?.stop());
    await step(this.filesystem.finish());
    const present = await mountAt(mountpoint);
    if (present?.isLivefs && present.id === this.mountId) await step(detach(mountpoint, runBesideSource));
    this.connection?.close();
    this.succession?.ended();
    this.log.info({ mountpoint }, 'unmounted');
    await logWritten();
  }
}

/** Starts a server that owns this process: signals stop it, and no fault in one request does. */
export async function serve(settings: Settings, circumstances: Circumstances): Promise<Server> {
  // This process must never hold a folder that is, or will be, under a mount.
  process.chdir('/');
  // One in the foreground was started without these, and can only keep its young generation as it is.
  if (!SERVER_FLAGS.every((flag) => process.execArgv.includes(flag)))
    setFlagsFromString('--semi-space-growth-factor=1');
  // Node's global is a getter, which every request would call a dozen times.
  Object.defineProperty(globalThis, 'performance', { value: performance });
  const starting = Server.start(settings, circumstances);
  const started = starting.catch(() => undefined);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(signal, () => void started.then((server) => server?.stop()));
  const server = await starting;
  // With memory to spare, V8 lets garbage grow to three times what is live. Until now it would have found little.
  setFlagsFromString('--heap-growing-percent=30');
  // What first runs from here on serves requests, and is worth compiling at once.
  for (const flag of ['--always-sparkplug', '--no-lazy-feedback-allocation']) setFlagsFromString(flag);
  process.on('uncaughtException', (error) =>
    server.log.error({ err: error }, 'an unexpected fault; the mount goes on'),
  );
  return server;
}
