/**
 * The program's end of a mount. A child process serves it, so the mount keeps answering, if only
 * with errors, whatever the program does; and the child unmounts when the program goes.
 *
 * What only mounting needs is imported when it is needed, so a program that attaches does not carry it.
 */
import type { ChildProcess } from 'node:child_process';
import type { ToServer } from '../server/messages.js';
import type { Settings } from '../server/options.js';
import { checkRegistry, checkSwitch, Files } from './files.js';
import type { LiveFs, MetricsRegistry, MountOptions } from './types.js';

/** A child that was killed could not unmount. */
const clearDead = async (mountpoint: string) =>
  void (await (await import('../server/mountpoint.js')).clearDead(mountpoint));

class Mount extends Files implements LiveFs {
  readonly closed: Promise<void>;

  constructor(
    private readonly child: ChildProcess,
    settings: Settings,
    readonly metricsUrl: string | undefined,
    key: string,
    registry?: MetricsRegistry,
  ) {
    super(settings.mountpoint, { key }, registry);
    for (const { path } of settings.files) this.providers.set(path, {});
    this.closed = new Promise((resolve) => child.once('exit', resolve))
      .then(async (status) => {
        this.client.close();
        await this.debugThread?.stop();
        if (status !== 0) await clearDead(this.mountpoint);
      })
      .catch(() => undefined);
  }

  async link(debug?: boolean): Promise<this> {
    const failure = await this.client.start();
    if (!failure && debug) await this.startDebugThread();
    if (!failure) return this;
    await this.unmount();
    throw new Error(`cannot reach the mount on ${this.mountpoint}: ${failure.message}; run livefs doctor`);
  }

  unmount(): Promise<void> {
    if (this.child.connected) this.child.send({ type: 'stop' } satisfies ToServer, () => undefined);
    return this.closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.unmount();
  }
}

/** Serves whatever `resolve` makes of the options, with the program's files and registry in it. */
export async function mountWith<Options extends Pick<MountOptions, 'registry' | 'debug'>>(
  { registry, debug, ...options }: Options,
  resolve: (options: Omit<Options, 'registry' | 'debug'>) => Promise<Settings>,
): Promise<LiveFs> {
  checkRegistry(registry);
  checkSwitch(debug, 'debug');
  const [settings, { launch }] = await Promise.all([resolve(options), import('../server/launch.js')]);
  const key = crypto.randomUUID();
  const { child, metricsUrl } = await launch({
    type: 'start',
    settings,
    application: { hasRegistry: registry !== undefined, key },
  });
  return new Mount(child, settings, metricsUrl, key, registry).link(debug);
}

/** Mounts a stats tree, or with `source` a passthrough that has one at `.livefs/`. Resolves once it answers. */
export function mount(mountpoint: string, options: MountOptions = {}): Promise<LiveFs> {
  return mountWith(options, async (given) =>
    (await import('../server/settings.js')).resolveSettings(mountpoint, given, true, (key) => key),
  );
}
