/** Writes each change of a publication to the state, and brings them all back from it. */
import type { Reader } from '../metrics/catalog.js';
import type { Change, Entry, Item, State } from '../stats/state/index.js';
import type { Actor } from '../vfs/activity.js';
import { newAttr } from '../vfs/attr.js';
import { isFolder } from '../vfs/flags.js';
import { splitPath } from '../vfs/names.js';
import type { Attr } from '../vfs/types.js';
import type { PublicationStore } from './store.js';
import { PublicationFolder } from './folder.js';
import type { Publication } from './publication.js';

/** Who made a change, and with what. */
export interface Cause extends Actor, Reader {
  /** The kernel's number for the request. */
  readonly unique?: number;
  /** An earlier server may have made the change. */
  readonly replayed?: boolean;
  /** The writer whose closed text this change takes in. */
  readonly finishes?: Draft;
}

interface Draft {
  readonly node: Publication;
}

type Saved = Publication | PublicationFolder;

type Facts = Record<'mode' | 'uid' | 'gid', number> &
  Record<'atime' | 'mtime' | 'ctime', string> & { updated?: number; lines?: number; end?: number; last?: string };

const CLOSED = 'closed/';

function factsOf(node: Saved): Facts {
  const { mode, uid, gid, atime, mtime, ctime } = node instanceof PublicationFolder ? node.attr : node;
  const facts = { mode, uid, gid, atime: String(atime), mtime: String(mtime), ctime: String(ctime) };
  return node instanceof PublicationFolder
    ? facts
    : Object.assign(facts, { updated: node.updatedAt, lines: node.lines, end: node.log?.end, last: node.lastGood });
}

function attrFrom({
  mode,
  uid,
  gid,
  atime,
  mtime,
  ctime,
}: Facts): Omit<Attr, 'ino' | 'nlink' | 'rdev' | 'size' | 'blocks'> {
  return { mode, uid, gid, atime: BigInt(atime), mtime: BigInt(mtime), ctime: BigInt(ctime) };
}

const bodyOf = (node: Saved) => (node instanceof PublicationFolder ? undefined : node.snapshot());

/** A text whose close was acknowledged counts, unless the publication has changed since. */
function takeInClosed(found: Map<string, Item>): void {
  const closed = [...found].filter(([key]) => key.startsWith(CLOSED)).map(([, item]) => item);
  const current = closed.filter(({ data }) => {
    return (found.get(data.path as string)?.data.updated ?? 0) === data.updated;
  });
  for (const { data, body } of current) {
    const known = found.get(data.path as string);
    const facts = { ...(known?.data ?? data), updated: data.closed };
    found.set(data.path as string, { data: facts, body });
  }
}

export class Saver {
  private readonly awaited = new Map<Draft, Entry>();
  private lastClosed = 0;

  constructor(
    private readonly state: State,
    private readonly store: PublicationStore,
    private readonly tops: readonly PublicationFolder[],
    readonly restartable: boolean,
  ) {
    this.restore();
    state.addSource(() => this.everything());
  }

  /** `from` is where it was before a rename. */
  changed(node: Saved, cause: Cause, from?: string): void {
    if (!this.keeps(node.location)) return;
    const drop = from ?? (cause.finishes && this.stopAwaiting(cause.finishes));
    const change = { set: node.location, data: factsOf(node), drop: drop ? [drop] : undefined, request: cause.unique };
    this.state.write(change, bodyOf(node));
  }

  /** Its attributes changed, and perhaps it grew. */
  extended(node: Publication, cause: Cause, added?: Buffer): void {
    if (this.keeps(node.location))
      this.state.write({ extend: node.location, data: factsOf(node), request: cause.unique }, added);
  }

  removed({ location }: Saved, cause?: Cause): void {
    if (this.keeps(location)) this.state.write({ drop: [location], request: cause?.unique });
  }

  /** Whether an earlier server has made the change that this is the cause of. */
  hasTaken({ unique, replayed }: Cause): boolean {
    return replayed === true && unique !== undefined && this.state.wasApplied(unique);
  }

  /** A text that has had its last close, and has to wait for its turn. A server that is killed must not lose it. */
  closed(writer: Draft, content: Buffer, cause: Cause): void {
    const { node } = writer;
    if (!this.restartable || !node.present || this.awaited.has(writer)) return;
    const data = Object.assign(factsOf(node), { path: node.location, closed: Date.now() });
    const change: Change = { set: `${CLOSED}${++this.lastClosed}`, data, request: cause.unique };
    this.awaited.set(writer, [change, content]);
    this.state.write(change, content);
  }

  /** The writer went on, or its text is not to count. */
  forget(writer: Draft): void {
    const key = this.stopAwaiting(writer);
    if (key) this.state.write({ drop: [key] });
  }

  private stopAwaiting(writer: Draft): string | undefined {
    const key = this.awaited.get(writer)?.[0].set;
    this.awaited.delete(writer);
    return key;
  }

  private keeps(location: string): boolean {
    return this.restartable || !`${location}/`.startsWith('streams/');
  }

  private *everything(): Iterable<Entry> {
    const folders = this.tops.filter(({ location }) => this.keeps(location));
    for (const folder of folders) {
      if (!folder.gone) yield [{ set: folder.location, data: factsOf(folder) }];
      for (const child of folder.children.values()) {
        if (child instanceof PublicationFolder) folders.push(child);
        else if (!child.blank) yield [{ set: child.location, data: factsOf(child) }, child.snapshot()];
      }
    }
    yield* this.awaited.values();
  }

  /** The limits do not apply: lowering one must not lose what was kept. */
  private restore(): void {
    const { store, state } = this;
    takeInClosed(state.found);
    const lifetimeOf = (path: string) => (store.expiry.find(path) ?? 0) || Infinity;
    const folders = new Map(this.tops.map((top) => [top.location, top]));
    // Folders come first, and each after its parent, whose path is shorter.
    const rank = ([path, { data }]: [string, Item]) => (isFolder(Number(data.mode)) ? path.length : Number.MAX_VALUE);
    const items = [...state.found].filter(([path]) => this.keeps(path)).sort((a, b) => rank(a) - rank(b));
    for (const [path, { data, body }] of items) {
      const [parent, name] = splitPath(path);
      const folder = folders.get(parent);
      if (!folder) continue;
      const facts = data as Facts;
      const { updated = 0, lines } = facts;
      const attr = Object.assign(newAttr(facts.mode), attrFrom(facts));
      if (isFolder(facts.mode)) folders.set(path, folder.addFolder(name, attr));
      else if (Date.now() - updated >= lifetimeOf(path)) continue;
      else {
        const file = folder.addFile(name, attr);
        file.restore(Buffer.concat(body), updated, lines, facts.last);
        if (facts.end !== undefined) file.log?.endAt(facts.end);
      }
      store.files++;
    }
    for (const [path, folder] of folders) {
      const facts = this.keeps(path) ? state.found.get(path)?.data : undefined;
      if (facts) Object.assign(folder.attr, attrFrom(facts as Facts));
    }
  }
}
