/** Writes each change of a publication to the state, and brings them all back from it. */
import type { Reader } from '../metrics/catalog.js';
import type { Change, Entry, Item, State } from '../stats/state/index.js';
import type { Actor } from '../vfs/activity.js';
import { newAttr } from '../vfs/attr.js';
import { isFolder } from '../vfs/flags.js';
import { splitPath } from '../vfs/names.js';
import type { PublicationStore } from './store.js';
import { Value } from './document.js';
import { PublicationFolder } from './folder.js';
import type { Owned } from './owned.js';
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

function attrFrom({ mode, uid, gid, atime, mtime, ctime }: Facts): Owned {
  const modified = BigInt(mtime);
  const timeOf = (time: string) => (time === mtime ? modified : BigInt(time));
  return { mode, uid, gid, atime: timeOf(atime), mtime: modified, ctime: timeOf(ctime) };
}

const bodyOf = (node: Saved) => (node instanceof PublicationFolder ? undefined : node.snapshot());

/** A text whose close was acknowledged counts, unless the publication has changed since. */
function takeInClosed(state: State): void {
  const { found } = state;
  const byPath = new Map<string, { keys: string[]; current?: Item }>();
  found.forEach(({ data, body }, key) => {
    if (!key.startsWith(CLOSED)) return;
    const path = data.path as string;
    const [known, texts] = [found.get(path), byPath.get(path) ?? { keys: [] }];
    byPath.set(path, texts);
    texts.keys.push(key);
    if ((known?.data.updated ?? 0) === data.updated)
      texts.current = { data: { ...(known?.data ?? data), updated: data.closed }, body };
  });
  for (const [path, { keys, current }] of byPath) {
    if (current) found.set(path, current);
    state.write({ set: current && path, data: current?.data, drop: keys }, current && Buffer.concat(current.body));
  }
}

/** There can be 100,000, and making their series takes longer than all else. So the mount answers meanwhile. */
function* exporting(values: readonly Value[]): Iterator<void> {
  for (const value of values) if (value.present) yield value.restore(value.snapshot(), value.updatedAt);
}

export class Saver {
  private readonly awaited = new Map<Draft, Entry>();
  private lastClosed = 0;

  constructor(
    private readonly state: State,
    private readonly store: PublicationStore,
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
    const folders = this.store.tops.filter(({ location }) => this.keeps(location));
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
    takeInClosed(state);
    const folders = new Map(store.tops.map((top) => [top.location, top]));
    const saved: [path: string, attr: Owned][] = [];
    state.found.forEach(({ data }, path) => {
      if (isFolder(Number(data.mode)) && this.keeps(path)) saved.push([path, attrFrom(data as Facts)]);
    });
    // A folder comes after its parent, whose path is shorter.
    for (const [path, attr] of saved.sort(([a], [b]) => a.length - b.length)) {
      const [parent, name] = splitPath(path);
      const folder = folders.get(parent)?.addFolder(name, newAttr(attr.mode));
      if (!folder) continue;
      folders.set(path, folder);
      store.files++;
    }
    const values: Value[] = [];
    state.found.forEach(({ data, body }, path) => {
      const [[parent, name], facts] = [splitPath(path), data as Facts];
      const [folder, { updated = 0 }] = [folders.get(parent), facts];
      if (!folder || isFolder(facts.mode) || !this.keeps(path)) return;
      if (Date.now() - updated >= ((store.expiry.find(path) ?? 0) || Infinity)) return;
      const file = folder.addFile(name, attrFrom(facts));
      if (file instanceof Value && facts.last === undefined) {
        file.restoreContent(Buffer.concat(body), updated);
        values.push(file);
      } else file.restore(Buffer.concat(body), updated, facts.lines, facts.last);
      if (facts.end !== undefined) file.log?.endAt(facts.end);
      store.files++;
    });
    for (const [path, attr] of saved) Object.assign(folders.get(path)?.attr ?? {}, attr);
    store.catalog.restoring.start(exporting(values));
  }
}
