import type { Splice } from '../change/change.js';
import { openScratch } from '../source/scratch.js';
import { attempt } from '../sys/errors.js';
import { readSmall, writeAllSync } from '../sys/io.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import { moved, type FileListener } from './listener.js';
import type { LiveFile } from './live-file.js';

type Spool = Readonly<Record<'fd' | 'start' | 'end', number>>;
export type Place = readonly [offset: number, growing: boolean, spool: Spool | undefined, saved: number];

/**
 * A place in a file from which someone is owed every byte: a rewrite, which must carry the appends made
 * since it began, or a follower. Owed bytes that a change removes are first saved to a spool.
 */
export class Bookmark implements FileListener {
  /** Owed before the file's own bytes: what lies between `start` and `end`. */
  @recorded accessor spool: Spool | undefined;
  /** Set while its owner writes at the end of the file, which is then no append. */
  @recorded accessor growing = false;
  @recorded private accessor saved = 0;
  /** The first owed byte that is still in the file. */
  @recorded accessor offset: number;

  constructor(
    protected readonly file: LiveFile,
    offset: number,
    /** Whether bytes that someone truncates away are owed too. */
    readonly outlivesTruncation: boolean,
    private readonly onSplice?: (splice: Splice) => unknown,
  ) {
    this.offset = offset;
    file.listeners.add(this);
  }

  toRecord(): readonly ['bookmark' | 'track', Place, ...unknown[]] {
    return ['bookmark', this.place];
  }

  protected get place(): Place {
    return [this.offset, this.growing, this.spool, this.saved];
  }

  resume([offset, growing, spool, saved]: Place, descriptor: (number: number) => number): void {
    [this.offset, this.growing, this.saved] = [offset, growing, saved];
    this.spool = spool && { ...spool, fd: descriptor(spool.fd) };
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
    this.spool ??= { fd: openScratch(this.file.inode).fd, start: 0, end: 0 };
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
    this.spool &&= { ...this.spool, end: this.spool.end + saved };
    if (saved > 0 || this.offset >= splice.start) this.offset = moved(this.offset, splice);
    this.saved = 0;
    this.onSplice?.(splice);
  }

  protected endSpoolWith(bytes: Buffer): void {
    const { spool } = this;
    if (!spool || readSmall(spool.fd, bytes.length, spool.end - bytes.length).equals(bytes)) return;
    attempt(
      () => (writeAllSync(spool.fd, bytes, spool.end), (this.spool = { ...spool, end: spool.end + bytes.length })),
    );
  }

  dropSpool(): void {
    if (this.spool) checkpoint.close(this.spool.fd);
    this.spool = undefined;
  }

  /** Call it in the file's turn: a commit may be writing to the spool. */
  close(): void {
    this.file.listeners.delete(this);
    this.dropSpool();
  }
}
