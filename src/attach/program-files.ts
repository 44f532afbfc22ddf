/** The files that one program has defined, each of which asks over its link. */
import { quote } from '../metrics/model.js';
import { ApplicationStream } from '../stats/application-stream.js';
import { DynamicFolder } from '../stats/dynamic-folder.js';
import type { MemoryNode } from '../stats/folder.js';
import { GeneratedFile } from '../stats/generated-file.js';
import { DEFAULT_TIMEOUT_MS, isValidName, PathMap, whyNotOwnPath } from '../stats/paths.js';
import type { StatsTree } from '../stats/tree.js';
import { messageOf } from '../vfs/errors.js';
import { splitPath, toName, toText } from '../vfs/names.js';
import { bytesOf, textField, type Fields, type Link, type Peer } from './link.js';
import { LIMITS, whyNotWithinLimits } from './protocol.js';

/** About the longest that a timer can be set for. */
export const LONGEST_MS = 24 * 86_400_000;
/** About what a name in a folder takes. */
const NAME_BYTES = 512;

/** The limits that attached programs share with publications. Each count throws to refuse. */
export interface Budget {
  addFiles(more: number): void;
  addBytes(more: number): void;
  countFile(path: string): void;
  countBytes(path: string, more: number): void;
}

interface Defined {
  readonly node: MemoryNode;
  /** The memory that it holds: for a folder by name, and for itself under ''. */
  readonly held: Map<string, number>;
}

function numberField(message: Fields, name: string, least: number, most: number): number | undefined {
  const value = message[name] ?? undefined;
  if (value === undefined || (typeof value === 'number' && value >= least && value <= most)) return value;
  throw new Error(`${name} must be a number from ${least} to ${most}`);
}

export class ProgramFiles {
  private readonly defined = new PathMap<Defined>();

  constructor(
    private readonly tree: StatsTree,
    private readonly link: Link,
    private readonly owner: Peer,
    private readonly streamSize: number,
    /** The program that mounted has none. */
    private readonly budget?: Budget,
    /** Hears of each path that is defined, notified or removed. */
    private readonly changed?: (path: string, node: MemoryNode | undefined) => void,
  ) {}

  get count(): number {
    return this.defined.size;
  }

  /** Throws if the message cannot be followed. A type that it does not know may be a later version's, and is passed over. */
  receive(message: Fields): void {
    const { type } = message;
    if (type !== 'define' && type !== 'remove' && type !== 'notify' && type !== 'append') return;
    const path = textField(message, 'path') ?? '';
    try {
      this[type](path, message);
    } catch (error) {
      throw new Error(`cannot ${type} ${quote(path)}: ${messageOf(error)}`);
    }
  }

  removeAll(): void {
    for (const path of this.defined.keys()) this.remove(path);
  }

  private define(path: string, message: Fields): void {
    const problem = whyNotOwnPath(path, this.defined) ?? (this.budget && whyNotWithinLimits(path, this.defined));
    if (problem) throw new Error(problem);
    const held = new Map<string, number>();
    const node = this.nodeFor(path, message, held);
    const old = this.defined.get(path);
    if (old) this.release(old.held);
    else this.budget?.countFile(toName(path));
    this.defined.set(path, { node, held });
    this.tree.put(toName(path), node);
    this.changed?.(path, node);
  }

  private remove(path: string): void {
    const old = this.defined.get(path);
    if (!old) return;
    this.release(old.held);
    this.budget?.addFiles(-1);
    this.defined.set(path, undefined);
    this.tree.remove(toName(path));
    this.changed?.(path, undefined);
  }

  private notify(path: string): void {
    const node = this.defined.get(path)?.node;
    if (node instanceof GeneratedFile || node instanceof DynamicFolder) {
      node.notify();
      return this.changed?.(path, node);
    }
    const [folder, name] = splitPath(path);
    const parent = this.defined.get(folder)?.node;
    if (parent instanceof DynamicFolder) parent.notify(toName(name));
  }

  private append(path: string, message: Fields): void {
    const { node, held } = this.defined.get(path) ?? {};
    const data = bytesOf(message);
    if (!(node instanceof ApplicationStream) || !held || !data)
      throw new Error('it takes a stream, and text or base64');
    this.hold(path, held, '', node.memoryWith(data.length));
    node.append(data);
  }

  private nodeFor(path: string, message: Fields, held: Map<string, number>): MemoryNode {
    const { link, owner } = this;
    const shown = this.tree.shown(toName(path));
    if (message.kind === 'stream') {
      const size = numberField(message, 'size', 1, Number.MAX_SAFE_INTEGER) ?? this.streamSize;
      return new ApplicationStream(shown, Math.floor(size), owner);
    }
    const cacheMs = numberField(message, 'cacheMs', 0, LONGEST_MS) ?? 0;
    const timeoutMs = numberField(message, 'timeoutMs', 0, LONGEST_MS) ?? DEFAULT_TIMEOUT_MS;
    const read = async (name?: string) => {
      const content = bytesOf(await link.ask({ type: 'read', path, name }, timeoutMs));
      if (content) this.hold(path, held, name ?? '', content.length);
      return content;
    };
    if (message.kind === 'dir') {
      const list = async () => this.namesIn(await link.ask({ type: 'list', path }, timeoutMs), path, held);
      return new DynamicFolder(shown, { cacheMs, timeoutMs, owner, list, read: (name) => read(toText(name)) });
    }
    if (message.kind !== 'file') throw new Error('kind must be file, dir or stream');
    const mode = numberField(message, 'mode', 0, 0o777);
    const write = async (text: string) => void (await link.ask({ type: 'write', path, text }, timeoutMs));
    return new GeneratedFile(shown, {
      cacheMs,
      timeoutMs,
      mode,
      owner,
      multiline: message.multiline === true,
      generate: () => read(),
      write: message.writable === true ? write : undefined,
    });
  }

  private namesIn({ names }: Fields, path: string, held: Map<string, number>): string[] {
    if (!Array.isArray(names)) throw new Error('the answer has no names');
    if (this.budget && names.length > LIMITS.listedNames)
      throw new Error(`a folder can have ${LIMITS.listedNames} names`);
    const valid = new Set(names.filter((name): name is string => typeof name === 'string' && isValidName(name)));
    for (const name of held.keys()) if (!valid.has(name)) this.hold(path, held, name, 0);
    this.hold(path, held, '', valid.size * NAME_BYTES);
    return Array.from(valid, toName);
  }

  /** An answer can come after its file has gone, and then holds nothing. */
  private hold(path: string, held: Map<string, number>, name: string, bytes: number): void {
    if (!this.budget || this.defined.get(path)?.held !== held) return;
    this.budget.countBytes(toName(path), bytes - (held.get(name) ?? 0));
    if (bytes > 0) held.set(name, bytes);
    else held.delete(name);
  }

  private release(held: Map<string, number>): void {
    for (const bytes of held.values()) this.budget?.addBytes(-bytes);
  }
}
