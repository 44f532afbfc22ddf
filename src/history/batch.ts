/**
 * One folder of the trash: up to a thousand records, the deleted files that they describe, and later amendments.
 *
 * Only the mount that made a batch adds records to it, so each stays at its offset. Any mount may append amendments.
 */
import fs from 'node:fs';
import { closing } from '../source/closing.js';
import type { Folder } from '../sys/disk.js';
import { closeNow, readSmall, sizeOf, writeAllSync } from '../sys/io.js';
import { attempt, codeOf } from '../vfs/errors.js';
import type { Store } from './store.js';
import { firstLine } from './stored-version.js';
import { FORMAT, isFacts, KINDS, type Entry, type Facts, type Kind } from './version.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_APPEND } = fs.constants;
export const TRASH = `${FORMAT}/trash`;
const [RECORDS, AMENDMENTS] = ['records', 'amendments'];

export interface Note extends Facts {
  readonly id: number;
  readonly kind: Kind;
  readonly was: string;
  readonly cost: number;
}

export interface Amendment {
  readonly id: number;
  readonly path?: string;
  readonly crc32?: number;
  /** It has lost its content, or is gone altogether. */
  readonly kind?: 'missed' | 'gone';
}

/** What memory holds of a record. The rest is read when it is needed. */
export interface Trashed extends Entry {
  readonly batch: Batch;
  readonly offset: number;
  readonly size: number;
  readonly kind: Kind;
}

export const isTrashed = (entry: Entry): entry is Trashed => 'batch' in entry;

function parsed(line: string): Partial<Note & Amendment> | undefined {
  try {
    return (JSON.parse(line) as object | null) ?? undefined;
  } catch {
    return undefined;
  }
}

function noteIn(line: string): Note | undefined {
  const note = parsed(line) as Note | undefined;
  const sound = note && isFacts(note) && KINDS.includes(note.kind) && typeof note.was === 'string';
  return sound && [note.id, note.cost].every(Number.isSafeInteger) ? note : undefined;
}

/** Each line of a file, with its offset. */
function* linesOf(bytes: Buffer): Generator<[line: string, offset: number]> {
  for (let start = 0, end; (end = bytes.indexOf('\n', start)) >= 0; start = end + 1)
    yield [bytes.toString('utf8', start, end), start];
}

export class Batch {
  readonly entries = new Set<Trashed>();
  /** How many records this mount has added. */
  added = 0;
  /** The sizes of its two files, as far as this mount knows them. */
  private readonly known = { [RECORDS]: 0, [AMENDMENTS]: 0 };
  /** Those of its records, for as long as more may be added. */
  private readonly ids = new Set<number>();
  private amendments: string[] = [];
  private opened?: Folder;
  private records?: number;

  constructor(
    private readonly store: Store,
    /** When it was begun, and by which process. */
    readonly name: string,
  ) {}

  get place(): string {
    return `${TRASH}/${this.name}`;
  }

  /** Good until `close`. */
  get folder(): Folder {
    return (this.opened ??= this.store.source.disk.reach(this.store.top, this.place));
  }

  /** Files come and go with their callers' rights, so anyone may write to it. Nobody else can reach it. */
  create(): void {
    closeNow(this.store.create(`${this.place}/${RECORDS}`, 0));
    this.folder.chmod(0o777);
  }

  /** An id is a time, and two records may have the same. But it names a record's file and its amendments. */
  withFreeId(note: Note): Note {
    let { id } = note;
    while (this.ids.has(id)) id++;
    return id === note.id ? note : { ...note, id };
  }

  /** Writes a record, which counts once `then` has returned. Gives its offset. */
  append(note: Note, then?: () => void): number {
    const line = Buffer.from(`${JSON.stringify(note)}\n`);
    const offset = this.known[RECORDS] ?? 0;
    const fd = (this.records ??= this.folder.open(RECORDS, O_WRONLY));
    writeAllSync(fd, line, offset);
    try {
      then?.();
    } catch (error) {
      if (codeOf(error)) attempt(() => fs.ftruncateSync(fd, offset));
      throw error;
    }
    this.known[RECORDS] = offset + line.length;
    this.ids.add(note.id);
    this.added++;
    return offset;
  }

  noteAt(offset: number): Note | undefined {
    const line = this.withFile(RECORDS, O_RDONLY, (fd) => firstLine(fd, offset));
    return line && noteIn(line.toString());
  }

  /** It is written by `flush`. */
  amend(amendment: Amendment): void {
    this.amendments.push(`${JSON.stringify(amendment)}\n`);
  }

  flush(): void {
    if (this.amendments.length === 0) return;
    // A line that a full disk cut short must not spoil the next.
    const lines = Buffer.from(`\n${this.amendments.join('')}`);
    const written = this.withFile(AMENDMENTS, O_WRONLY | O_CREAT | O_APPEND, (fd) => fs.writeSync(fd, lines));
    this.known[AMENDMENTS] = (this.known[AMENDMENTS] ?? 0) + (written ?? 0);
    if (written === lines.length) this.amendments = [];
  }

  /** Whether another mount, or an earlier one, has written to it. */
  hasNews(): boolean {
    return Object.entries(this.known).some(
      ([name, size]) => (this.store.statOf(`${this.place}/${name}`)?.size ?? 0) !== size,
    );
  }

  /** The records that still stand, as amended. */
  read(): (Omit<Note, 'kind'> & { kind: Kind; path: string; offset: number })[] {
    this.flush();
    const notes = new Map<number, Note & { path: string; offset: number }>();
    for (const [line, offset] of linesOf(this.contentOf(RECORDS))) {
      const note = noteIn(line);
      if (note) notes.set(note.id, { ...note, path: note.was, offset });
    }
    for (const [line] of linesOf(this.contentOf(AMENDMENTS))) {
      const amendment = (parsed(line) ?? { id: 0 }) as Amendment;
      if (amendment.kind === 'gone') notes.delete(amendment.id);
      else Object.assign(notes.get(amendment.id) ?? {}, amendment);
    }
    const names = new Set(this.store.namesIn(this.place));
    return [...notes.values()].filter(({ id, kind }) => kind !== 'file' || names.has(String(id)));
  }

  /** Overwrites the lines of these records, so that not even their names stay. */
  erase(ids: ReadonlySet<number>): void {
    for (const name of [RECORDS, AMENDMENTS])
      this.withFile(name, O_RDWR, (fd) => {
        for (const [line, offset] of linesOf(readSmall(fd, sizeOf(fd), 0)))
          if (ids.has(parsed(line)?.id ?? 0)) writeAllSync(fd, Buffer.alloc(Buffer.byteLength(line), ' '), offset);
      });
  }

  remove(): void {
    this.close();
    const { store, place } = this;
    for (const name of store.namesIn(place)) if (name !== RECORDS) store.unlink(`${place}/${name}`);
    store.unlink(`${place}/${RECORDS}`);
    attempt(() => store.top.rmdir(place));
  }

  /** No more records will be added. */
  end(): void {
    this.ids.clear();
    this.close();
  }

  close(): void {
    if (this.records !== undefined) closeNow(this.records);
    this.opened?.close();
    this.records = this.opened = undefined;
  }

  private contentOf(name: string): Buffer {
    const bytes = this.withFile(name, O_RDONLY, (fd) => readSmall(fd, sizeOf(fd), 0)) ?? Buffer.alloc(0);
    this.known[name] = bytes.length;
    return bytes;
  }

  private withFile<T>(name: string, flags: number, use: (fd: number) => T): T | undefined {
    return attempt(() => closing(this.store.top.open(`${this.place}/${name}`, flags, 0o600), use, closeNow));
  }
}
