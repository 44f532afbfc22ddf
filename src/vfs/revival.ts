/**
 * Bringing back what an earlier server left in its checkpoint.
 *
 * Until the keeper has been told of this server's own checkpoint, a further death would start again from the earlier one.
 * So the functions given to `define` and `afterwards` only build objects. Whatever changes a file or a descriptor
 * waits for `recover`, and must leave a root in the checkpoint until it is done.
 */
import { CHECKPOINT_FORMAT, CHECKPOINT_MAGIC, HEADER, RECORD_HEADER, SPOILED } from './checkpoint.js';
import { FsError } from './errors.js';
import { Bytes, Reader, Weak, type Recorded, type SavedRecord } from './record-format.js';
import type { Later } from './types.js';

/** The record of a class, with its references brought back. One that could not be is undefined. */
export type RecordOf<T extends Recorded> = ReturnType<T['toRecord']>;

function logIn(read: (offset: number, length: number) => Buffer): Buffer {
  const header = read(0, HEADER.state + 4);
  const [format, state] = [header.readUInt32LE(HEADER.format), header.readInt32LE(HEADER.state)];
  if (header.toString('latin1', 0, HEADER.format) !== CHECKPOINT_MAGIC)
    throw new Error('the last server left no checkpoint');
  if (format > CHECKPOINT_FORMAT)
    throw new Error(`the last server's checkpoint has format ${format}, and needs a later livefs`);
  if (state === SPOILED) throw new Error('the last server could not keep its checkpoint');
  return read(HEADER.size + (state & 1) * header.readUInt32LE(HEADER.logSize), state >> 1);
}

export class Revival {
  private readonly reader: Reader;
  /** By id: where its latest record is, and whether it is a root. */
  private readonly places: number[] = [];
  private readonly roots: boolean[] = [];
  private readonly revived = new Map<number, unknown>();
  private readonly weak: [Weak<object>, number][] = [];
  private readonly kinds = new Map<string, (record: never) => unknown>();
  private readonly claimed = new Set<number>();
  private readonly links: (() => void)[] = [];
  private readonly lastSteps: (() => void)[] = [];
  private readonly recoveries: [order: number, work: () => Later<void>][] = [];
  private readonly resumes: [order: number, work: () => void][] = [];

  constructor(
    read: (offset: number, length: number) => Buffer,
    /** This process's descriptors, by the numbers that the earlier server had for them. */
    private readonly descriptors: ReadonlyMap<number, number>,
    /** Hears of whatever cannot be carried on. */
    readonly lost: (error: unknown) => void,
    /** How many servers in a row before this one were killed for spinning. */
    readonly spins = 0,
  ) {
    const log = logIn(read);
    for (let at = 0, length; at < log.length; at += length) {
      const mark = log.readUInt32LE(at + 4);
      length = Math.max(log.readUInt32LE(at), RECORD_HEADER);
      if (length > RECORD_HEADER) this.places[mark >>> 1] = at + RECORD_HEADER;
      this.roots[mark >>> 1] = (mark & 1) === 1;
    }
    const weak = (id: number) => {
      const reference = new Weak<object>(undefined);
      this.weak.push([reference, id]);
      return reference;
    };
    this.reader = new Reader(log, { strong: (id) => this.revive(id), weak });
    this.define<Bytes>('bytes', ([, buffer]) => new Bytes(buffer));
  }

  define<T extends Recorded>(kind: RecordOf<T>[0], revive: (record: RecordOf<T>) => T | undefined): void {
    this.kinds.set(kind, revive);
  }

  /** Takes over a descriptor. Those that nobody takes are closed. */
  descriptor(number: number): number {
    const fd = this.descriptors.get(number);
    if (fd === undefined) throw new FsError('EBADF', 'a descriptor of the last server could not be taken over');
    this.claimed.add(fd);
    return fd;
  }

  get unclaimed(): number[] {
    return [...this.descriptors.values()].filter((fd) => !this.claimed.has(fd));
  }

  /** Runs `link` once everything is back. */
  afterwards(link: () => void): void {
    this.links.push(link);
  }

  /** Like `afterwards`, for what the takeover cannot do without: a failure is passed on. */
  atLast(step: () => void): void {
    this.lastSteps.push(step);
  }

  /** Runs `work` to its end before any request is served, lower orders first. */
  recover(order: number, work: () => Later<void>): void {
    this.recoveries.push([order, work]);
  }

  /** Starts `work` just ahead of the first request, lower orders first. */
  resume(order: number, work: () => void): void {
    this.resumes.push([order, work]);
  }

  reviveAll(): void {
    this.roots.forEach((isRoot, id) => isRoot && this.revive(id));
    for (const [reference, id] of this.weak) reference.target = this.revived.get(id) as object | undefined;
    for (const link of this.links) this.guarded(link);
    for (const step of this.lastSteps) step();
  }

  async recoverAll(): Promise<void> {
    for (const work of inOrder(this.recoveries)) await Promise.resolve().then(work).catch(this.lost);
  }

  resumeAll(): void {
    for (const work of inOrder(this.resumes)) this.guarded(work);
  }

  private revive(id: number): unknown {
    if (this.revived.has(id)) return this.revived.get(id);
    this.revived.set(id, undefined);
    const revived = this.guarded(() => {
      const record = this.reader.valueAt(this.places[id] ?? -1) as SavedRecord;
      const revive = this.kinds.get(record[0]);
      if (!revive) throw new Error(`this livefs knows no record of the kind ${record[0]}`);
      return revive(record as never);
    });
    this.revived.set(id, revived);
    return revived;
  }

  private guarded(work: () => unknown): unknown {
    try {
      return work();
    } catch (error) {
      return void this.lost(error);
    }
  }
}

const inOrder = <T>(list: [number, T][]): T[] => list.sort(([a], [b]) => a - b).map(([, work]) => work);
