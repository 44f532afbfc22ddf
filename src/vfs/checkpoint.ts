/**
 * What a later server needs in order to carry on after this one is killed, at any instruction.
 *
 * It is a log of records in shared memory. Assigning to a `@recorded` field marks its object as dirty, and `commit` then
 * makes all such changes count at once. The driver commits before each answer. Three rules follow for features:
 *
 * - Close a descriptor that a record names with `close`, once no record does any more.
 * - Change the disk only through change/apply.ts, which commits an intent first.
 * - Keep state consistent at every await: the log may then be written afresh, from the objects as they are.
 *
 * Without a keeper it is never opened, and every call returns at once. revival.ts is the way back.
 */
import { closeSoon } from '../sys/io.js';
import { Writer, type Recorded } from './record-format.js';

export const CHECKPOINT_FORMAT = 1;
export const CHECKPOINT_MAGIC = 'livefs-c';
/** After the magic: the format, the size of each of the two logs, and the word that says what counts. */
export const HEADER = { format: 8, logSize: 12, state: 16, size: 64 << 10 } as const;
/** The state's low bit tells which log counts, and the rest how many bytes of it. */
export const SPOILED = -1;
/** Its length, and its id doubled, plus one if it is a root. With no more than that, it only ends being a root. */
export const RECORD_HEADER = 8;

const LOG_SIZE = (1 << 30) - HEADER.size;
/** A log may grow to this, or to some times its fresh size, before it is written afresh. */
const ROOM = 1 << 20;
const GROWTH = 3;

export interface CheckpointMemory {
  map(offset: number, length: number): Buffer;
  free(mapped: Buffer): void;
}

/** What is known of one object. The roots form a ring, in the order in which they were kept. */
class Mark {
  id = 0;
  isDirty = false;
  previous: Mark = this;
  next: Mark = this;

  constructor(readonly entry: Recorded) {}

  get isRoot(): boolean {
    return this.next !== this;
  }

  insertBefore(next: Mark): void {
    this.previous = next.previous;
    this.next = next;
    next.previous = next.previous.next = this;
  }

  leaveRing(): void {
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.previous = this.next = this;
  }
}

const MARK = Symbol('mark in the checkpoint');
type Entry = Recorded & { [MARK]?: Mark };
const markOf = (entry: Entry): Mark => (entry[MARK] ??= new Mark(entry));

class Checkpoint {
  /** Whether this server can be replaced. */
  enabled = false;
  private readonly roots = new Mark({ toRecord: () => ['bytes'] });
  private dirty: Mark[] = [];
  private dropped: number[] = [];
  private expired = 0;
  private readonly closing: (() => void)[] = [];
  private commitDue = false;
  /** Ids up to this belong to earlier logs. */
  private base = 0;
  private lastId = 0;
  private limit = ROOM;
  private logs: Writer[] = [];
  private log?: Writer;
  private state: Int32Array = new Int32Array(1);
  private memory?: CheckpointMemory;
  private spoiled: (error: unknown) => void = () => undefined;

  /** Whether anything waits for a commit that an answer must not overtake. */
  get hasChanges(): boolean {
    return this.dirty.length > 0 || this.dropped.length > this.expired || this.closing.length > 0;
  }

  /** Writes all that has been kept so far. If a record ever cannot be written, no server can take over any more. */
  open(memory: CheckpointMemory, spoiled: (error: unknown) => void): void {
    const header = memory.map(0, HEADER.size);
    header.write(CHECKPOINT_MAGIC, 'latin1');
    header.writeUInt32LE(CHECKPOINT_FORMAT, HEADER.format);
    header.writeUInt32LE(LOG_SIZE, HEADER.logSize);
    this.state = new Int32Array(header.buffer, HEADER.state, 1);
    const idOf = (target: Entry) => this.idOf(markOf(target));
    this.logs = [0, 1].map((index) => new Writer(memory.map(HEADER.size + index * LOG_SIZE, LOG_SIZE), idOf));
    [this.memory, this.spoiled] = [memory, spoiled];
    this.writeAfresh();
  }

  /** Makes it a root, which is brought back although nothing refers to it, and notes that it has changed. */
  keep(root: Recorded): void {
    if (!this.enabled) return;
    const mark = markOf(root);
    if (!mark.isRoot) mark.insertBefore(this.roots);
    if (!this.log) return;
    if (this.isWritten(mark)) this.markDirty(mark);
    else this.idOf(mark);
  }

  drop(root: Entry): void {
    const mark = this.enabled ? root[MARK] : undefined;
    if (!mark?.isRoot) return;
    mark.leaveRing();
    if (this.isWritten(mark)) this.dropped.push(this.idOf(mark));
  }

  /** Drops a root that would do no harm if it were brought back. */
  expire(root: Recorded): void {
    const before = this.dropped.length;
    this.drop(root);
    this.expired += this.dropped.length - before;
  }

  /** For a change inside a field's value, which `@recorded` cannot see. What no record refers to yet is written when one does. */
  changed(entry: Entry): void {
    const mark = this.log && entry[MARK];
    if (mark && this.isWritten(mark)) this.markDirty(mark);
  }

  commit(): void {
    if (this.dirty.length > 0 || this.dropped.length > 0) this.write();
    while (this.closing.length > 0) this.closing.pop()?.();
  }

  /** Closes it after the next commit, which comes before any answer or timer. Until then a record may name it. */
  close(fd: number, how = closeSoon): void {
    if (!this.log) return how(fd);
    this.closing.push(() => how(fd));
    if (this.commitDue) return;
    this.commitDue = true;
    queueMicrotask(() => ((this.commitDue = false), this.commit()));
  }

  private write(): void {
    const { log, dirty, dropped } = this;
    try {
      if (!log) return;
      for (const id of dropped) this.seal(log, (log.at += RECORD_HEADER) - RECORD_HEADER, id * 2);
      // The list grows as references to unwritten objects are met.
      for (const mark of dirty) {
        const start = (log.at += RECORD_HEADER) - RECORD_HEADER;
        mark.isDirty = false;
        log.value(mark.entry.toRecord());
        this.seal(log, start, this.idOf(mark) * 2 + (mark.isRoot ? 1 : 0));
      }
      Atomics.store(this.state, 0, log.at * 2 + this.logs.indexOf(log));
      if (log.at <= this.limit) return;
      this.limit = Infinity;
      setImmediate(() => this.writeAfresh());
    } catch (error) {
      Atomics.store(this.state, 0, SPOILED);
      this.log = undefined;
      this.spoiled(error);
    } finally {
      this.dirty = [];
      this.dropped = [];
      this.expired = 0;
    }
  }

  private seal({ view, at }: Writer, start: number, mark: number): void {
    view.setUint32(start, at - start, true);
    view.setUint32(start + 4, mark, true);
  }

  private isWritten({ id }: Mark): boolean {
    return id > this.base;
  }

  private markDirty(mark: Mark): void {
    if (!mark.isDirty) this.dirty.push(mark);
    mark.isDirty = true;
  }

  private idOf(mark: Mark): number {
    if (!this.isWritten(mark)) {
      mark.id = ++this.lastId;
      this.markDirty(mark);
    }
    return mark.id - this.base;
  }

  private writeAfresh(): void {
    const [old, log] = [this.log, this.logs.find((other) => other !== this.log)];
    if (!log || this.state[0] === SPOILED) return;
    for (const mark of this.dirty) mark.isDirty = false;
    [this.log, this.base, this.dirty, this.dropped, this.limit, log.at] = [log, this.lastId, [], [], Infinity, 0];
    for (let root = this.roots.next; root !== this.roots; root = root.next) this.idOf(root);
    this.write();
    this.limit = Math.max(ROOM, Math.min(log.at * GROWTH, (log.at + LOG_SIZE) / 2));
    // Pages that the log will soon need again cost more to get back than to keep.
    const needed = Math.ceil(this.limit / ROOM) * ROOM;
    if (old && old.at > needed * 2) this.memory?.free(old.bytes.subarray(needed));
  }
}

/** A process serves one mount. */
export const checkpoint = new Checkpoint();

/** Makes each assignment to a field of a record count: `@recorded accessor name = value`. */
export function recorded(_class: object, _name: string, field: PropertyDescriptor): void {
  const { get, set } = field as { get: (this: Entry) => unknown; set: (this: Entry, value: unknown) => void };
  field.set = function (this: Entry, value: unknown) {
    if (get.call(this) === value) return;
    set.call(this, value);
    checkpoint.changed(this);
  };
}

/** Its values are roots of the checkpoint for as long as they are in it. */
export class RootMap<K, V extends Recorded> extends Map<K, V> {
  override set(key: K, root: V): this {
    if (this.has(key)) this.delete(key);
    checkpoint.keep(root);
    return super.set(key, root);
  }

  override delete(key: K): boolean {
    const root = this.get(key);
    if (root) checkpoint.drop(root);
    return super.delete(key);
  }
}
