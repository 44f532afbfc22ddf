/**
 * The program's end of a mount. A child process serves it, so the mount keeps answering, if only
 * with errors, whatever the program does; and the child unmounts when the program goes.
 */
import type { ChildProcess } from 'node:child_process';
import { launch } from '../server/launch.js';
import {
  toPayload,
  type Answer,
  type Definition,
  type FromServer,
  type Question,
  type ToServer,
} from '../server/messages.js';
import { stateOf } from '../server/mountpoint.js';
import type { Settings } from '../server/options.js';
import { resolveSettings } from '../server/settings.js';
import { expected, parseDuration, parsePositiveDuration, parseSize } from '../server/values.js';
import { DEFAULT_TIMEOUT_MS, isValidName, PathMap, whyNotPath } from '../stats/paths.js';
import { detach } from '../sys/mounts.js';
import { messageOf } from '../vfs/errors.js';
import { after, recovering } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { render } from './content.js';
import type {
  Content,
  DirOptions,
  DirSource,
  FileOptions,
  LiveFs,
  LiveStream,
  MetricsRegistry,
  MountOptions,
  StreamOptions,
} from './types.js';

/** What the program gave for one path. */
interface Provider {
  readonly read?: (name: string) => unknown;
  readonly list?: () => unknown;
  readonly write?: (text: string) => unknown;
}

function timing({ cache = 0, timeout = DEFAULT_TIMEOUT_MS }: DirOptions) {
  return { cacheMs: parseDuration(cache, true), timeoutMs: parsePositiveDuration(timeout, true) };
}

/** Any thenable counts, and a plain value is used at once. */
function settled(result: unknown): Later<unknown> {
  return typeof (result as { then?: unknown } | null | undefined)?.then === 'function'
    ? Promise.resolve(result)
    : result;
}

function checkFunction(value: unknown, what: string): void {
  if (typeof value !== 'function') expected(`a function for ${what}`, value);
}

class Mount implements LiveFs {
  readonly mountpoint: string;
  readonly closed: Promise<void>;
  private readonly providers = new PathMap<Provider>();

  constructor(
    private readonly child: ChildProcess,
    settings: Settings,
    readonly metricsUrl: string | undefined,
    private readonly registry?: MetricsRegistry,
  ) {
    this.mountpoint = settings.mountpoint;
    for (const { path } of settings.files) this.providers.set(path, {});
    child.on('message', (message: FromServer) => message.type === 'question' && this.respond(message));
    // A child that was killed could not unmount.
    const clearUp = async (status: unknown) =>
      status !== 0 && (await stateOf(this.mountpoint)) === 'dead' ? detach(this.mountpoint) : undefined;
    this.closed = new Promise((resolve) => child.once('exit', resolve)).then(clearUp).catch(() => undefined);
  }

  file(path: string, generate: () => Content | Promise<Content>, options: FileOptions = {}): void {
    const { write, multiline = false, mode } = options;
    checkFunction(generate, 'the generator');
    if (write !== undefined) checkFunction(write, 'write');
    if (mode !== undefined && mode !== (mode & 0o777)) expected('a mode like 0o640', mode);
    this.define(
      path,
      { read: () => generate(), write },
      { kind: 'file', writable: write !== undefined, multiline, mode, ...timing(options) },
    );
  }

  dir(path: string, source: DirSource, options: DirOptions = {}): void {
    for (const method of ['list', 'read'])
      checkFunction((source as unknown as Record<string, unknown> | undefined)?.[method], method);
    this.define(
      path,
      { list: () => source.list(), read: (name) => source.read(name) },
      { kind: 'dir', ...timing(options) },
    );
  }

  stream(path: string, { size }: StreamOptions = {}): LiveStream {
    const provider = {};
    this.define(path, provider, { kind: 'stream', size: size === undefined ? undefined : parseSize(size) });
    return {
      write: (data) => {
        if (typeof data !== 'string' && !((data as unknown) instanceof Uint8Array)) expected('a string or bytes', data);
        if (this.providers.get(path) === provider) this.send({ type: 'append', path, data: toPayload(data) });
      },
    };
  }

  notify(path: string): void {
    const known = this.providers.has(path) || this.providers.get(path.slice(0, path.lastIndexOf('/')))?.list;
    if (!known) throw new Error(`cannot notify ${JSON.stringify(path)}: there is no such file`);
    this.send({ type: 'notify', path });
  }

  remove(path: string): void {
    if (!this.providers.has(path)) return;
    this.providers.set(path, undefined);
    this.send({ type: 'remove', path });
  }

  unmount(): Promise<void> {
    this.send({ type: 'stop' });
    return this.closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.unmount();
  }

  private define(path: string, provider: Provider, definition: Definition): void {
    const problem = typeof path === 'string' ? whyNotPath(path, this.providers) : 'a path is a string';
    if (problem) throw new Error(`cannot define ${JSON.stringify(path)}: ${problem}`);
    this.providers.set(path, provider);
    this.send({ type: 'define', path, definition });
  }

  /** Once the mount is gone there is nobody to tell, and that must not bring the program down. */
  private send(message: ToServer): void {
    if (this.child.connected) this.child.send(message, () => undefined);
  }

  private respond({ id, question, deadline }: Extract<FromServer, { type: 'question' }>): void {
    void recovering(
      () => {
        if (Date.now() > deadline) throw new Error('the application was too busy to answer in time');
        return after(this.answer(question), (answer) => this.send({ type: 'answer', id, answer }));
      },
      (error) => this.send({ type: 'answer', id, error: messageOf(error) }),
    );
  }

  private answer(question: Question): Later<Answer> {
    if (question.ask === 'metrics') return after(settled(this.registry?.metrics()), String);
    const { read, list, write } = this.providers.get(question.path) ?? {};
    if (question.ask === 'read')
      return after(settled(read?.(question.name ?? '')), (content) => render(content as Content));
    if (question.ask === 'list')
      return after(settled(list?.() ?? []), (names) =>
        Array.from(names as Iterable<unknown>, String).filter(isValidName),
      );
    if (!write) throw new Error('it is no longer a knob');
    return after(settled(write(question.text)), () => undefined);
  }
}

/** Serves whatever `resolve` makes of the options, with the program's files and registry in it. */
export async function mountWith<Options extends Pick<MountOptions, 'registry'>>(
  { registry, ...options }: Options,
  resolve: (options: Omit<Options, 'registry'>) => Promise<Settings>,
): Promise<LiveFs> {
  if (registry !== undefined) checkFunction((registry as { metrics?: unknown } | null)?.metrics, 'registry.metrics');
  const settings = await resolve(options);
  const { child, metricsUrl } = await launch({
    type: 'start',
    settings,
    application: { hasRegistry: registry !== undefined },
  });
  return new Mount(child, settings, metricsUrl, registry);
}

/** Mounts a stats tree, or with `source` a passthrough that has one at `.livefs/`. Resolves once it answers. */
export function mount(mountpoint: string, options: MountOptions = {}): Promise<LiveFs> {
  return mountWith(options, (given) => resolveSettings(mountpoint, given, true, (key) => key));
}
