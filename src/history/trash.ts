/**
 * The part of the store that costs a deletion one line and one rename: deleted files, and records that have no content.
 * It has no tree of names, so what it holds is looked up in the ledger.
 */
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { permissionsOf } from '../source/permissions.js';
import { using, type Folder } from '../sys/disk.js';
import { answering } from '../sys/guard/index.js';
import { runDetached, sameInEachRun } from '../sys/guard/section.js';
import { LARGE_FILE } from '../sys/io.js';
import { attempt, codeOf, fail } from '../vfs/errors.js';
import { Batch, TRASH, type Amendment, type Note, type Trashed } from './batch.js';
import type { Ledger } from './ledger.js';
import type { Store } from './store.js';
import { bytesBehind, bytesInMemory } from './stored-version.js';
import { ageOf, hasContent, nextTime, writerOf, type Version } from './version.js';

/** A batch goes only with its last record, so it is kept small and brief. */
const BATCH = { records: 1000, ms: 600_000 };
const IDLE_MS = 200;
/** What other mounts have done shows after this time. */
const FRESH_MS = 500;

const ageOfBatch = ({ name }: Batch) => ageOf({ time: parseInt(name) });
export const placeOfFile = ({ batch, time }: Trashed): string => `${batch.place}/${time}`;

export class Trash {
  /** The records that have no content, the oldest first. */
  readonly marks = new Set<Trashed>();
  private readonly batches = new Map<string, Batch>();
  /** Scratch files come and go fast, and would leave the others' batches mostly empty. */
  private readonly current: { scratch?: Batch; other?: Batch } = {};
  private readonly used = new Set<Batch>();
  private idle?: NodeJS.Timeout;
  private flushing?: NodeJS.Immediate;
  private reading?: Promise<void>;
  private freshUntil = 0;
  /** The renames that came before it was first read. */
  private early?: { from: string; to: string; time: number }[] = [];

  constructor(
    private readonly store: Store,
    private readonly ledger: Ledger,
    private readonly writable: boolean,
    /** Hears of each record that was found on the disk. */
    private readonly found: (entry: Trashed) => void,
  ) {}

  /** `fill` gives the deleted file its name in the batch. If that fails, nothing is added. */
  add(given: Note, fill?: (folder: Folder, name: string) => void): Trashed {
    if (!this.writable) fail('EROFS');
    const line = given.scratch ? 'scratch' : 'other';
    const append = () => {
      const batch = this.use((this.current[line] = this.roomy(this.current[line])));
      const note = batch.withFreeId(given);
      return this.enter(batch, note, note.was, batch.append(note, fill && (() => fill(batch.folder, String(note.id)))));
    };
    try {
      return append();
    } catch (error) {
      // Someone may have removed the whole store.
      if (codeOf(error) !== 'ENOENT') throw error;
      this.current[line] = undefined;
      return append();
    }
  }

  /** With `leavesMark`, the record stays to say that there was such a file. With `atOnce`, its space is free on return. */
  remove(entry: Trashed, { leavesMark = false, atOnce = false, isGone = false } = {}): void {
    const { batch, time: id } = entry;
    if (!batch.entries.has(entry)) return;
    if (entry.kind === 'file' && !isGone) this.store.unlink(placeOfFile(entry), entry.cost > LARGE_FILE && !atOnce);
    this.leave(entry);
    this.amend(entry, { id, kind: leavesMark ? 'missed' : 'gone' });
    if (leavesMark) this.keep({ ...entry, kind: 'missed', cost: 0 });
  }

  erase(entries: readonly Trashed[]): void {
    for (const batch of new Set(entries.map((entry) => entry.batch))) {
      batch.flush();
      batch.erase(new Set(entries.flatMap((entry) => (entry.batch === batch ? entry.time : []))));
    }
  }

  amend({ batch }: Trashed, amendment: Amendment): void {
    this.use(batch).amend(amendment);
    this.flushing ??= setImmediate(() => ((this.flushing = undefined), runDetached(() => this.flush())));
  }

  /** Call it once the ledger has moved `entries`. */
  moved(entries: readonly Trashed[], from: string, to: string): void {
    this.early?.push({ from, to, time: nextTime() });
    for (const entry of entries) this.amend(entry, { id: entry.time, path: entry.path });
  }

  /** Good until this thread next waits. */
  folderOf({ batch }: Trashed): Folder {
    return this.use(batch).folder;
  }

  /** Gives undefined for a record that is gone or damaged. */
  versionOf(entry: Trashed): Version | undefined {
    const { store } = this;
    const { time, kind, crc32 } = entry;
    const note = entry.batch.noteAt(entry.offset);
    if (note?.id !== time) return undefined;
    const facts = { ...note, crc32 };
    if (kind !== 'file')
      return { time, kind, facts, entry, open: () => bytesInMemory(Buffer.from(note.target ?? '', 'latin1')) };
    const { disk } = store.source;
    const place = placeOfFile(entry);
    // A deletion does not stop to read the ACL, which the file takes along.
    const acl = () => using(disk.reach(store.top, place), (ref) => permissionsOf(ref, ref.stat())).acl;
    const rights = () => ({ ...facts, file: { ...facts.file, acl: facts.file.acl ?? attempt(acl) } });
    const open = () => bytesBehind(disk, store.openQuietly(place), 0, facts.size);
    return { time, kind, facts, entry, place, rights, open };
  }

  /** Learns what earlier mounts have left, and what others have done since. */
  refresh(): Promise<void> | undefined {
    if (performance.now() < this.freshUntil) return undefined;
    return (this.reading ??= this.read().finally(() => (this.reading = undefined)));
  }

  stop(): void {
    clearImmediate(this.flushing);
    clearTimeout(this.idle);
    attempt(() => this.rest());
  }

  private async read(): Promise<void> {
    await answering('');
    const names = new Set([...this.store.namesIn(TRASH).sort(), ...this.batches.keys()]);
    for (const name of names) {
      if (!/^\d{16}-\d+$/.test(name)) continue;
      const batch = this.batches.get(name) ?? new Batch(this.store, name);
      this.batches.set(name, batch);
      if (batch.hasNews()) {
        this.load(batch);
        await yieldToLoop();
        await answering('');
      }
      this.removeIfEmpty(batch);
    }
    [this.early, this.freshUntil] = [undefined, performance.now() + FRESH_MS];
  }

  private load(batch: Batch): void {
    const notes = batch.read();
    if (batch.added > 0 && notes.length === 0) this.retire(batch);
    for (const entry of batch.entries) this.leave(entry);
    const entries = notes.map((note) => {
      let { path } = note;
      for (const { from, to, time } of batch.added > 0 ? [] : (this.early ?? []))
        if (note.id < time && `${path}/`.startsWith(`${from}/`)) path = to + path.slice(from.length);
      const entry = this.enter(batch, note, path, note.offset);
      if (path !== note.path && this.writable) this.amend(entry, { id: note.id, path });
      return entry;
    });
    if (this.writable) entries.forEach(this.found);
  }

  private enter(batch: Batch, note: Note, path: string, offset: number): Trashed {
    const { id: time, kind, size, crc32, scratch = false } = note;
    const [cost, writer] = [hasContent(note) ? note.cost : 0, writerOf(note.command)];
    return this.keep({ path, time, cost, writer, separate: false, crc32, scratch, kind, size, batch, offset });
  }

  private keep(entry: Trashed): Trashed {
    entry.batch.entries.add(entry);
    if (!hasContent(entry)) this.marks.add(entry);
    this.ledger.add(entry);
    return entry;
  }

  private leave(entry: Trashed): void {
    entry.batch.entries.delete(entry);
    this.marks.delete(entry);
    this.ledger.remove(entry);
  }

  private roomy(batch?: Batch): Batch {
    if (batch && batch.added < BATCH.records && ageOfBatch(batch) < BATCH.ms) return batch;
    const next = new Batch(this.store, `${sameInEachRun('batch', nextTime)}-${process.pid}`);
    try {
      next.create();
    } finally {
      next.close();
    }
    batch?.end();
    this.batches.set(next.name, next);
    return next;
  }

  /** No descriptor stays open for long, since a share cannot remove a file that is open. */
  private use(batch: Batch): Batch {
    this.used.add(batch);
    this.idle ??= setTimeout(() => runDetached(() => this.rest()), IDLE_MS).unref();
    return batch;
  }

  private flush(): void {
    for (const batch of this.used) batch.flush();
  }

  private rest(): void {
    this.idle = undefined;
    for (const batch of this.used) {
      batch.flush();
      batch.close();
      this.removeIfEmpty(batch);
      this.used.delete(batch);
    }
  }

  /** Another mount may still add to a recent one. */
  private removeIfEmpty(batch: Batch): void {
    if (batch.entries.size > 0 || !this.writable || (batch.added === 0 && this.mayBeInUse(batch))) return;
    this.retire(batch);
    batch.remove();
    this.batches.delete(batch.name);
  }

  private mayBeInUse(batch: Batch): boolean {
    return ageOfBatch(batch) < 2 * BATCH.ms && this.store.statOf(batch.place) !== undefined;
  }

  private retire(batch: Batch): void {
    for (const line of ['scratch', 'other'] as const) if (this.current[line] === batch) this.current[line] = undefined;
  }
}
