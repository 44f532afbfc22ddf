/** The portable driver: libfuse's path API, through fuse-native or fuse-napi. */
import { readdirSync } from 'node:fs';
import { errnoOfCode } from '../../sys/errno.js';
import { MountFlags } from '../../sys/mount-flags.js';
import { detach, mountAt } from '../../sys/mounts.js';
import { portableDisk } from '../../sys/portable-disk.js';
import { NO_USAGE } from '../../sys/usage.js';
import type { Activity } from '../../vfs/activity.js';
import { SERVER } from '../../vfs/attr.js';
import { codeOf, fail, FsError } from '../../vfs/errors.js';
import { after, recovering } from '../../vfs/later.js';
import type { Attr, Later, Node, Usage } from '../../vfs/types.js';
import type { Capability } from '../capabilities.js';
import type { Connection, Driver, DriverSettings } from '../driver.js';
import type { Binding, Callback, Handlers, Mounted } from './binding.js';
import { loadBinding } from './load.js';
import { operationsOn, type Call, type Operations } from './operations.js';
import { PathTree } from './path-tree.js';

/** How long a read may wait before it is sent back with EINTR, so that its caller can take a signal. */
const SHORT_WAIT_MS = 250;
/** Neither binding says when it is unmounted, so the mount table is asked. */
const CHECK_MOUNT_MS = 2000;

class PendingCall implements Call {
  readonly uid = SERVER.uid;
  readonly gid = SERVER.gid;
  /** Every call resolves its path afresh, so there is nothing that a second try could find. */
  readonly retry = true;
  timer?: NodeJS.Timeout;
  private interrupted = false;
  private cancel?: () => void;

  constructor(readonly pid: number) {}

  onInterrupt(cancel: () => void): void {
    if (this.interrupted) queueMicrotask(cancel);
    else this.cancel = cancel;
  }

  keepShort(): void {
    this.timer = setTimeout(() => this.interrupt(), SHORT_WAIT_MS);
  }

  interrupt(): void {
    this.interrupted = true;
    this.cancel?.();
  }
}

class PortableConnection implements Connection {
  readonly ended: Promise<void>;
  private readonly mounted: Mounted;
  private readonly tree: PathTree;
  private readonly pending = new Set<PendingCall>();
  private stopped = false;
  private watch?: NodeJS.Timeout;
  private end!: () => void;

  constructor(
    private readonly binding: Binding,
    private readonly settings: DriverSettings,
    root: Node,
    private readonly activity: Activity,
  ) {
    this.tree = new PathTree(root, activity);
    const operations = Object.entries(operationsOn(this.tree, activity));
    const handlers = Object.fromEntries(
      operations.map(([name, operation]) => [name, this.handler(name as keyof Operations, operation)]),
    );
    this.mounted = binding.create(settings.mountpoint, handlers as Handlers, mountOptions(binding, settings));
    this.ended = new Promise((resolve) => (this.end = resolve));
  }

  async open(): Promise<void> {
    const { mountpoint } = this.settings;
    const isMounted = async () => (await mountAt(mountpoint))?.isLivefs;
    let answering = false;
    // The timer starts first: while fuse-napi mounts, nothing else keeps the process alive.
    this.watch = setInterval(
      () => answering && void isMounted().then((mounted) => mounted || this.end()),
      CHECK_MOUNT_MS,
    );
    await this.mounted.mount().catch(async (error: unknown) => {
      this.close();
      if (await isMounted()) await detach(mountpoint);
      throw error;
    });
    answering = true;
  }

  whyNoPassthrough = () => 'this driver has none';
  catchUp = () => this.tree.catchUp();
  /** The kernel is told to cache nothing, so there is nothing to expire. */
  attrChanged = () => undefined;
  nameChanged = () => undefined;
  contentChanged = () => undefined;

  async stop(): Promise<void> {
    await this.tree.catchUp();
    this.stopped = true;
    this.tree.abandonAll();
    for (const call of this.pending) call.interrupt();
  }

  close(): void {
    clearInterval(this.watch);
  }

  private handler(name: keyof Operations, operation: (call: Call, ...args: never[]) => unknown): Handlers[typeof name] {
    const stats = this.activity.op(name);
    return (...args) => {
      const done = args.pop() as Callback;
      const call = new PendingCall(this.mounted.callerPid());
      const start = performance.now();
      if (!name.startsWith('release')) this.activity.called(stats, call, start);
      const finish = (code: number, result?: unknown) => {
        clearTimeout(call.timer);
        this.pending.delete(call);
        // As in the kernel driver, a name or an attribute that is not there is no failure.
        stats.record((performance.now() - start) / 1000, code < 0 && !name.startsWith('get'));
        done(code, result);
      };
      this.pending.add(call);
      // fuse-napi gives large numbers as bigints.
      const run = () =>
        this.stopped
          ? fail('ENOTCONN')
          : operation(
              call,
              ...(args.map((arg) => (typeof arg === 'bigint' && name !== 'utimens' ? Number(arg) : arg)) as never[]),
            );
      const outcome: Later<[number, unknown?]> = recovering<[number, unknown?]>(
        () => after(run(), (result) => [0, this.convert(name, result)]),
        (error) => {
          this.activity.failed(error, call);
          const code = codeOf(error) ?? 'EIO';
          return [-errnoOfCode(code === 'ESTALE' && error instanceof FsError ? 'ENOENT' : code)];
        },
      );
      void after(outcome, ([code, result]) => finish(code, result));
    };
  }

  private convert(name: keyof Operations, result: unknown): unknown {
    if (name === 'getattr' || name === 'fgetattr') return this.binding.stat(result as Attr);
    return name === 'statfs' ? this.binding.statfs((result as Usage | undefined) ?? NO_USAGE) : result;
  }
}

function mountOptions(binding: Binding, { mountpoint, readOnly, mountFlag }: DriverSettings): string[] {
  const { forLibfuse } = new MountFlags(mountFlag);
  const options = [...forLibfuse, 'attr_timeout=0', 'entry_timeout=0', ...(readOnly ? ['ro'] : [])];
  if (process.platform === 'darwin') return [...options, 'volname=livefs'];
  const coversFiles = binding.name === 'fuse-native' && readdirSync(mountpoint).length > 0;
  return [...options, 'subtype=livefs', ...(coversFiles ? ['nonempty'] : [])];
}

/**
 * macOS's kernel shares one handle among the opens of a file, passes on no O_APPEND, and truncates
 * in a call of its own. So only on Linux is each open seen as it is.
 */
export function capabilitiesOn(platform: NodeJS.Platform, own: Binding['capabilities']): Set<Capability> {
  return new Set(platform === 'linux' ? [...own.linux, 'share-modes', 'rewrites'] : own.darwin);
}

export function portableDriver(): Driver {
  const binding = loadBinding();
  return {
    name: binding.name,
    capabilities: capabilitiesOn(process.platform, binding.capabilities),
    disk: portableDisk,

    async mount(settings, root, activity) {
      const connection = new PortableConnection(binding, settings, root, activity);
      await connection.open();
      return connection;
    },
  };
}
