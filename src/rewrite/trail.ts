/** Places in a file that keep their meaning when its content is replaced. */
import type { LiveFile } from '../passthrough/live-file.js';
import { closeSoon } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { openScratch } from './scratch.js';

/** Every change that livefs commits has this form: the bytes from `start` up to `end` become `length` others. */
export interface Splice {
  readonly start: number;
  readonly end: number;
  readonly length: number;
  readonly truncation?: boolean;
}

function moved(offset: number, { start, end, length }: Splice): number {
  return start + length + Math.max(offset - end, 0);
}

/** The bytes that an edit or a drain is about. */
export class Span {
  /** Set once a change has reached into it. */
  disturbed = false;
  /** Set once a share mode has refused a reader, who may have been feeding the edit. */
  starved = false;

  constructor(
    public start: number,
    public end: number,
  ) {}

  follow(splice: Splice): void {
    if (splice.start >= this.end) return;
    if (splice.end > this.start) this.disturbed = true;
    if (splice.start <= this.start) this.start = this.disturbed ? splice.start : moved(this.start, splice);
    this.end = moved(this.end, splice);
  }
}

/**
 * Someone who is owed every byte from a point on: a rewrite, which must carry the appends made
 * since it began, or a follower. Owed bytes that a change removes are first saved to a spool.
 */
export class Trail {
  /** Owed before the file's own bytes: what lies between `start` and `end`. */
  spool?: { readonly fd: number; start: number; end: number };
  private saved = 0;

  constructor(
    protected readonly file: LiveFile,
    /** The first owed byte that is still in the file. */
    public offset: number,
    /** Whether bytes that someone truncates away are owed too. */
    readonly outlivesTruncation: boolean,
    private readonly onSplice?: (splice: Splice) => void,
  ) {
    file.trails.add(this);
  }

  get spooled(): number {
    return this.spool ? this.spool.end - this.spool.start : 0;
  }

  losesBytesTo(splice: Splice): boolean {
    return this.offset < splice.end && (this.outlivesTruncation || !splice.truncation);
  }

  /** Saves what `splice` will remove from the file that `fd` reads. It counts only once `follow` is called. */
  async save(fd: number, splice: Splice): Promise<void> {
    this.saved = 0;
    if (!this.losesBytesTo(splice)) return;
    this.spool ??= { fd: openScratch(this.file).fd, start: 0, end: 0 };
    this.saved = await this.file.source.disk.copy(
      fd,
      this.offset,
      this.spool.fd,
      this.spool.end,
      splice.end - this.offset,
    );
  }

  follow(splice: Splice): void {
    const saved = this.losesBytesTo(splice) ? this.saved : 0;
    if (this.spool) this.spool.end += saved;
    if (saved > 0 || this.offset >= splice.start) this.offset = moved(this.offset, splice);
    this.saved = 0;
    this.onSplice?.(splice);
  }

  dropSpool(): void {
    if (this.spool) closeSoon(this.spool.fd);
    this.spool = undefined;
  }

  /** Call it in the file's turn: a commit may be writing to the spool. */
  close(): void {
    this.file.trails.delete(this);
    this.dropSpool();
  }
}

/** Saves what each trail is owed. A follower that cannot be served must not hold up the change. */
export async function saveTrails(file: LiveFile, fd: number, splice: Splice, except?: Trail): Promise<void> {
  for (const trail of file.trails) {
    if (trail === except) continue;
    await trail.save(fd, splice).catch((error: unknown) => {
      if (!trail.outlivesTruncation) throw error;
      file.source.activity.gaveUp(file.inode.path(), SERVER, 'a follower misses the lines it had not read yet', error);
    });
  }
}

export function followSplice(file: LiveFile, splice: Splice, except?: Trail): void {
  file.inode.generation++;
  for (const span of file.spans) span.follow(splice);
  for (const trail of file.trails) if (trail !== except) trail.follow(splice);
}
