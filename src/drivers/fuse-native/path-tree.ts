/** The node tree behind a path API, as libfuse's high-level interface wants it. */
import type { Activity, OpenRecord } from '../../vfs/activity.js';
import { attrOfAll } from '../../vfs/attr.js';
import { fail, FsError, Refusal } from '../../vfs/errors.js';
import { appends, truncates, writes } from '../../vfs/flags.js';
import { after, within } from '../../vfs/later.js';
import { splitPath, toName } from '../../vfs/names.js';
import type { Attr, Caller, Handle, Later, Node } from '../../vfs/types.js';

/**
 * libfuse hands requests to several threads, so the news of a last close can be overtaken by the
 * next call on the same file. That call waits this long after a close for the news to come.
 */
const RELEASE_LAG_MS = 40;
const READERS_NOTED = 64;

export interface OpenFile {
  readonly handle: Handle;
  readonly record: OpenRecord;
  /** The path that it was opened by. */
  readonly path: string;
  touched: boolean;
  /** For a rewrite: the readers of the same path that have come since it began. */
  readonly readers?: OpenFile[];
  closing?: { readonly at: number; readonly released: Promise<void>; readonly settle: () => void };
}

/** From libfuse's `/a/b` to the byte string `a/b`. The bindings have turned bytes that are not UTF-8 into U+FFFD. */
export function pathOf(text: string): string {
  const path = toName(text.slice(1));
  if (text.includes('\ufffd')) throw new Refusal('EILSEQ', path, 'this driver cannot pass on names that are not UTF-8');
  return path;
}

const fileOf = (path: string) => path.replace(/@\w+(\/[^/]*)?$/, '');

export class PathTree {
  private readonly files = new Map<number, OpenFile>();
  private readonly byPath = new Map<string, Set<OpenFile>>();
  private readonly closing = new Set<OpenFile>();
  private lastFd = 0;

  constructor(
    private readonly root: Node,
    private readonly activity: Activity,
  ) {}

  resolve(path: string, caller: Caller): Later<Node> {
    return after(this.catchUp(path), () => this.walk(path, caller));
  }

  /** The folder that has `path`, and its name there. */
  resolveParent(path: string, caller: Caller): Later<[Node, string]> {
    const [folder, name] = splitPath(path);
    return after(this.catchUp(path), () => after(this.walk(folder, caller), (node) => [node, name]));
  }

  /** `fstat` comes by path too, so a file that is open with a size of its own is described by its handles. */
  getattr(path: string, caller: Caller): Later<Attr> {
    return after(this.resolve(path, caller), (node) => {
      const own = [...(this.byPath.get(path) ?? [])].map(({ handle }) => handle).filter(({ io }) => io === 'private');
      if (own[0]) return attrOfAll(own[0], own);
      // grep and cat refuse an input that has their output's inode number, and they ask about the output first.
      const awaitingReader = this.rewritesOf(path).find(({ readers }) => readers?.length === 0);
      return after(node.getattr(caller), (attr) =>
        awaitingReader ? { ...attr, ino: awaitingReader.handle.attr().ino } : attr,
      );
    });
  }

  /** Waits for releases that are probably on their way: those of `path`'s file, or with no path of any. */
  catchUp(path?: string): Later<void> {
    const everything = path === undefined || /metrics$|(^|\/)series\//.test(path);
    for (const file of this.closing) {
      const left = (file.closing?.at ?? 0) + RELEASE_LAG_MS - performance.now();
      if (left <= 0) this.endClosing(file);
      else if (everything || fileOf(file.path) === fileOf(path)) {
        return after(
          within(left, file.closing?.released, () => this.endClosing(file)),
          () => this.catchUp(path),
        );
      }
    }
    return undefined;
  }

  register(path: string, handle: Handle, flags: number, caller: Caller, opened = handle.node): number {
    const staged = truncates(flags) && handle.node !== opened && handle.node.identity !== undefined;
    const file = {
      handle,
      path,
      touched: false,
      record: this.activity.opened(handle, flags, caller),
      readers: staged ? [] : undefined,
    };
    if (!writes(flags))
      for (const { readers } of this.rewritesOf(path))
        if (readers && readers.length < READERS_NOTED) readers.push(file);
    this.files.set(++this.lastFd, file);
    this.byPath.set(path, (this.byPath.get(path) ?? new Set<OpenFile>()).add(file));
    return this.lastFd;
  }

  file(fd: number): OpenFile {
    return this.files.get(fd) ?? fail('EBADF');
  }

  /** A handle just opened for writing. On macOS, O_TRUNC arrives after it as a truncation by path. */
  freshWriter(path: string): Handle | undefined {
    return [...(this.byPath.get(path) ?? [])].findLast(({ record, touched }) => writes(record.flags) && !touched)
      ?.handle;
  }

  touch(file: OpenFile): void {
    file.touched = file.record.used = true;
    this.endClosing(file);
  }

  /** Notes a close whose release, if it was the last, will change what others see. */
  noteClose(file: OpenFile): void {
    const { flags } = file.record;
    file.record.used = true;
    const plainAppender = appends(flags) && file.handle.node.identity !== undefined;
    if (writes(flags) ? plainAppender : !file.path.endsWith('@drain')) return;
    this.endClosing(file);
    let settle!: () => void;
    file.closing = { at: performance.now(), released: new Promise((resolve) => (settle = resolve)), settle };
    this.closing.add(file);
  }

  release(fd: number, abandoned = false): void {
    const file = this.file(fd);
    const { handle, path } = file;
    this.files.delete(fd);
    this.byPath.get(path)?.delete(file);
    if (this.byPath.get(path)?.size === 0) this.byPath.delete(path);
    this.endClosing(file);
    // Where the inode numbers cannot be told apart, `grep x f > f` gives up unread. That must not empty the file.
    const gaveUp = !file.touched && file.readers?.some(({ touched }) => !touched);
    if (gaveUp)
      this.activity.gaveUp(
        path,
        file.record,
        'a rewrite was discarded',
        new FsError('EINVAL', 'its input was opened and never read; with this driver, use livefs rewrite'),
      );
    this.activity.close(handle, abandoned || gaveUp === true);
  }

  abandonAll(): void {
    for (const fd of this.files.keys()) this.release(fd, true);
  }

  private rewritesOf(path: string): OpenFile[] {
    return [...(this.byPath.get(path) ?? [])].filter(({ readers }) => readers);
  }

  private endClosing(file: OpenFile): void {
    file.closing?.settle();
    file.closing = undefined;
    this.closing.delete(file);
  }

  private walk(path: string, caller: Caller): Later<Node> {
    const step = (node: Later<Node>, name: string) =>
      after(node, (folder) =>
        after(folder.lookup ? folder.lookup(name, caller) : fail('ENOTDIR'), (entry) => entry?.node ?? fail('ENOENT')),
      );
    return path === '' ? this.root : path.split('/').reduce(step, this.root);
  }
}
