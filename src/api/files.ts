/** A program's files and registry, as `mount` and `attach` both give them, and the answers to the mount's questions. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { LIMITS, toPayload, whyNotWithinLimits } from '../attach/protocol.js';
import type { Answer, Definition, Hello, Question } from '../attach/protocol.js';
import { expected, parseDuration, parsePositiveDuration, parseSize } from '../server/values.js';
import { DEFAULT_TIMEOUT_MS, isValidName, PathMap, whyNotOwnPath, whyNotPath } from '../stats/paths.js';
import { messageOf } from '../vfs/errors.js';
import { after, recovering, within } from '../vfs/later.js';
import { printable } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import { Client, encode, type Asked } from './client.js';
import type { DebugThread } from './debug/thread.js';
import { render } from './content.js';
import type {
  Content,
  DirOptions,
  DirSource,
  FileOptions,
  LiveFiles,
  LiveStream,
  MetricsRegistry,
  StreamOptions,
} from './types.js';

/** Even with every character escaped, a piece of a stream this long fits a message. */
const LONGEST_APPEND = 1 << 20;
/** A mount that is this far behind has stopped reading, and must not fill an attached program's memory. */
const MOST_BACKLOG = 32 << 20;
const DEBUG_START_MS = 1000;

/** What the program gave for one path. */
interface Provider {
  /** Undefined for a file of the config's. */
  readonly definition?: Definition;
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

export function checkRegistry(registry: { metrics?: unknown } | null | undefined): void {
  if (registry !== undefined) checkFunction(registry?.metrics, 'registry.metrics');
}

export function checkSwitch(value: unknown, what: string): void {
  if (value !== undefined && typeof value !== 'boolean') expected(`true or false for ${what}`, value);
}

export function warn(message: string): void {
  process.emitWarning(printable(message), 'LivefsWarning');
}

export class Files implements LiveFiles {
  protected readonly client: Client;
  protected readonly providers = new PathMap<Provider>();
  /** An attached program has a folder of its own, and limits. The one that mounted has the whole stats tree. */
  private readonly limited: boolean;
  protected debugThread?: DebugThread;

  constructor(
    readonly mountpoint: string,
    private readonly hello: Omit<Hello, 'version'>,
    private readonly registry?: MetricsRegistry,
  ) {
    this.limited = hello.key === undefined;
    let warned: string | undefined;
    this.client = new Client(mountpoint, hello, {
      linked: () => this.defineAll(),
      asked: (question, reply) => this.respond(question, reply),
      warn: (problem) => void (problem !== warned && warn((warned = problem))),
    });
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
    const provider = this.define(path, {}, { kind: 'stream', size: size === undefined ? undefined : parseSize(size) });
    return {
      write: (data) => {
        if (typeof data !== 'string' && !((data as unknown) instanceof Uint8Array)) expected('a string or bytes', data);
        if (this.providers.get(path) === provider) this.append(path, data);
      },
    };
  }

  notify(path: string): void {
    const known = this.providers.has(path) || this.providers.get(path.slice(0, path.lastIndexOf('/')))?.list;
    if (!known) throw new Error(`cannot notify ${JSON.stringify(path)}: there is no such file`);
    this.client.send({ type: 'notify', path });
  }

  remove(path: string): void {
    if (!this.providers.has(path)) return;
    this.providers.set(path, undefined);
    this.client.send({ type: 'remove', path });
  }

  protected async startDebugThread(): Promise<void> {
    const failed = (error: unknown) => warn(`there will be no stack, profile or runtime: ${messageOf(error)}`);
    try {
      const { DebugThread } = await import('./debug/thread.js');
      this.debugThread = new DebugThread({ mountpoint: this.mountpoint, debugFor: this.hello }, failed);
      await within(DEBUG_START_MS, this.debugThread.tried, () => undefined);
    } catch (error) {
      failed(error);
    }
  }

  protected async metrics(since?: number): Promise<Answer> {
    // Reading restarts prom-client's measure of event-loop lag. If the question has waited through a stall, the timer
    // that measures it must run first, and it does between these two.
    await nextTurn();
    await nextTurn();
    return this.readRegistry(since);
  }

  protected async readRegistry(_since?: number): Promise<Answer> {
    return { text: String(await this.registry?.metrics()) };
  }

  protected fits(line: string): boolean {
    return !this.limited || line.length * 3 <= LIMITS.messageBytes || Buffer.byteLength(line) <= LIMITS.messageBytes;
  }

  private define(path: string, given: Provider, definition: Definition): Provider {
    const { providers } = this;
    const why = () =>
      this.limited
        ? (whyNotOwnPath(path, providers) ?? whyNotWithinLimits(path, providers))
        : whyNotPath(path, providers);
    const problem = typeof path === 'string' ? why() : 'a path is a string';
    if (problem) throw new Error(`cannot define ${JSON.stringify(path)}: ${problem}`);
    const provider = { ...given, definition };
    providers.set(path, provider);
    this.client.send({ type: 'define', path, ...definition });
    return provider;
  }

  private defineAll(): void {
    for (const path of this.providers.keys()) {
      const definition = this.providers.get(path)?.definition;
      if (definition) this.client.send({ type: 'define', path, ...definition });
    }
  }

  private append(path: string, data: string | Uint8Array): void {
    if (!this.client.linked || (this.limited && this.client.backlog > MOST_BACKLOG)) return;
    if (data.length <= LONGEST_APPEND) return this.client.send({ type: 'append', path, ...toPayload(data) });
    const bytes = typeof data === 'string' ? Buffer.from(data) : data;
    for (let at = 0; at < bytes.length; at += LONGEST_APPEND)
      this.append(path, bytes.subarray(at, at + LONGEST_APPEND));
  }

  private respond(question: Asked, reply: (line: string) => void): void {
    const { id, deadline } = question;
    const send = (answer: Answer | undefined) => {
      const line = encode({ type: 'answer', id, ...answer });
      if (!this.fits(line)) throw new Error(`an answer can have ${LIMITS.messageBytes} bytes`);
      reply(line);
    };
    void recovering(
      () => {
        if (Date.now() > deadline) throw new Error('the application was too busy to answer in time');
        return after(this.answer(question), send);
      },
      (error) => send({ error: describe(error) }),
    );
  }

  private answer(question: Question): Later<Answer | undefined> {
    if (question.type === 'metrics') return this.metrics(question.since);
    const { read, list, write } = ('path' in question && this.providers.get(question.path)) || {};
    switch (question.type) {
      case 'read':
        return after(settled(read?.(question.name ?? '')), (content) => render(content as Content));
      case 'list':
        return after(settled(list?.() ?? []), (names) => ({
          names: Array.from(names as Iterable<unknown>, String).filter(isValidName),
        }));
      case 'write':
        if (!write) throw new Error('it is no longer a knob');
        return after(settled(write(question.text)), () => undefined);
      default:
        throw new Error('this version of livefs does not know the question');
    }
  }
}

/** Anything can be thrown, even what cannot be made a string. */
function describe(error: unknown): string {
  try {
    return messageOf(error).slice(0, 1000);
  } catch {
    return 'it threw something that has no text';
  }
}
