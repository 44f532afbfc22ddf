/** One file that a follower reads: the present one, or one that was rotated away. */
import { fstatSync, type FSWatcher } from 'node:fs';
import type { Splice } from '../../change/change.js';
import { Bookmark } from '../../files/bookmark.js';
import type { FileHandle } from '../../files/file-handle.js';
import { readSmallAsync, sizeOfAsync } from '../../source/async-calls.js';
import { resumable } from '../../sys/guard/section.js';
import { readOffThread, readSmall, sizeOf } from '../../sys/io.js';
import { SERVER } from '../../vfs/attr.js';
import { recorded } from '../../vfs/checkpoint.js';
import type { RecordOf } from '../../vfs/revival.js';
import type { Later } from '../../vfs/types.js';
import { SourceBytes } from '../source-file.js';
import { compressionOf } from '../text/file-kind.js';
import { CR, detectFormat, FIRST_LOOK, LF, TextFormat } from '../text/format.js';
import { textEnd, textStart, unpaddedLength } from '../text/padding.js';
import { watchQuietly } from './watch.js';

/** A line longer than this is handed out in pieces, before its end is known. */
const CHUNK = 128 << 10;
/** This much of what was read is remembered, to notice a file that was emptied and has grown back. */
const WITNESS = 128;
const NOTHING = Buffer.alloc(0);
/** Room that is reserved is often filled through `mmap`, which raises no event. */
const RESERVED_POLL_MS = 250;

export class Track extends Bookmark {
  /** Nothing more is expected, so an unfinished last line is given as it is. */
  @recorded accessor expired = false;
  /** The last bytes given out did not end a line. */
  @recorded accessor midLine = false;
  @recorded private accessor format: TextFormat;
  @recorded private accessor atFileStart: boolean;
  @recorded private accessor isPacked = false;
  @recorded private accessor owesEnding = false;
  @recorded private accessor witness: Buffer = NOTHING;
  private watcher?: FSWatcher;
  /** The file's size when it was seen to end in NULs: room that its writer has reserved, and no text yet. */
  private reservedAt?: number;
  private nextLook?: NodeJS.Timeout;

  constructor(
    readonly handle: FileHandle,
    offset: number,
    private readonly changed: () => void,
  ) {
    super(handle.file, offset, true);
    this.format = detectFormat(handle.fd, sizeOf(handle.fd));
    this.atFileStart = offset === 0;
    this.rearm();
  }

  static revived(record: RecordOf<Track>, changed: () => void, descriptor: (number: number) => number): Track {
    const [, place, handle, { encoding, start, ending, ...facts }] = record;
    const track = new Track(handle, place[0], changed);
    track.resume(place, descriptor);
    return Object.assign(track, facts as object, { format: new TextFormat(encoding, start, ending) });
  }

  override toRecord() {
    const { expired, midLine, atFileStart, isPacked, owesEnding, witness, format } = this;
    const { encoding, start, ending } = format;
    const facts = { expired, midLine, atFileStart, isPacked, owesEnding, witness, encoding, start, ending };
    return ['track', this.place, this.handle, facts] as const;
  }

  get hasUnread(): boolean {
    if (this.isPacked || this.spooled > 0) return !this.isPacked;
    const [{ fd }, { unit }] = [this.handle, this.format];
    const size = sizeOf(fd);
    return size === this.reservedAt ? unpaddedLength(readSmall(fd, unit, this.offset), unit) > 0 : size !== this.offset;
  }

  get isWatched(): boolean {
    return this.watcher !== undefined;
  }

  get isDeleted(): boolean {
    return fstatSync(this.handle.fd).nlink === 0;
  }

  get hasWriters(): boolean {
    return [...this.file.handles].some(({ role }) => role === 'appender' || role === 'writer');
  }

  /**
   * Gives `deliver` the next whole lines, as the reader gets them, in the same step in which it moves past them.
   * With `final`, an unfinished line is given too, and ended.
   */
  next(final: boolean, deliver: (lines: Buffer) => void): Promise<void> {
    return Promise.resolve(this.file.inTurn(() => this.take(final, deliver)));
  }

  /** A follower that cannot be served must not hold up the change. */
  override save(fd: number, splice: Splice): Promise<void> {
    return this.skipPreamble()
      .then(async () => super.save(fd, { ...splice, end: await this.owedUpTo(fd, splice) }))
      .catch((error: unknown) => this.file.gaveUp(SERVER, 'a follower misses the lines it had not read yet', error));
  }

  override follow(splice: Splice): void {
    super.follow(splice);
    const { format } = this;
    if (splice.truncation) {
      // What is written next belongs to another file, and must not continue this one's last line.
      const ending = format.encode(Buffer.of(format.ending));
      if (this.spooled === 0) this.owesEnding = this.midLine;
      else this.endSpoolWith(ending);
    }
    [this.atFileStart, this.reservedAt] = [this.offset === 0, undefined];
    this.rearm();
    this.changed();
  }

  override close(): void {
    this.watcher?.close();
    void this.file.inTurn(() => {
      clearTimeout(this.nextLook);
      this.watcher?.close();
      super.close();
      this.handle.release();
    });
  }

  private owedUpTo(fd: number, { end, truncation }: Splice): Later<number> {
    return truncation && this.offset < end ? this.textEnd(fd, end) : end;
  }

  private textEnd(fd: number, size: number): Promise<number> {
    return textEnd(new SourceBytes(this.file.inode, fd, size), this.offset, size, this.format.unit);
  }

  /** After a swap, the descriptor has another inode open. */
  private rearm(): void {
    const { fd } = this.handle;
    this.watcher?.close();
    this.watcher = watchQuietly(this.file.source.disk.ref(fd), this.changed);
    this.remember();
  }

  private remember(): void {
    this.witness = readSmall(this.handle.fd, ...this.witnessSpan);
  }

  private get witnessSpan(): [length: number, offset: number] {
    return [Math.min(this.offset, WITNESS), Math.max(this.offset - WITNESS, 0)];
  }

  private async take(final: boolean, deliver: (lines: Buffer) => void): Promise<void> {
    const { fd } = this.handle;
    const seen = await readSmallAsync(fd, this.witness.length, this.offset - this.witness.length);
    if (!seen.equals(this.witness)) {
      [this.offset, this.atFileStart, this.witness, this.reservedAt] = [0, true, NOTHING, undefined];
      this.owesEnding = this.midLine && this.spooled === 0;
    }
    if (this.owesEnding) return deliver(this.endLine(NOTHING));
    const { spool } = this;
    if (spool && this.spooled > 0) {
      const bytes = await readOffThread(spool.fd, Math.min(this.spooled, CHUNK), spool.start);
      const length = this.format.wholeLength(bytes) || this.spooled;
      this.spool = { ...spool, start: spool.start + length };
      if (this.spooled <= 0) this.dropSpool();
      return deliver(this.give(bytes.subarray(0, length)));
    }

    await this.skipPreamble();
    const bytes = await this.readText();
    if (this.format.ending === CR && this.format.lastLineEnd(bytes, LF) > 0) this.format = this.format.withEnding(LF);
    const length = this.format.lastLineEnd(bytes) || (bytes.length === CHUNK ? this.format.wholeLength(bytes) : 0);
    const taken = bytes.subarray(0, length === 0 && final ? bytes.length : length);
    this.offset += taken.length;
    this.witness = Buffer.from(Buffer.concat([this.witness, taken.subarray(-WITNESS)]).subarray(-WITNESS));
    deliver(length === 0 && final && (taken.length > 0 || this.midLine) ? this.endLine(taken) : this.give(taken));
  }

  /** The next bytes, but for NULs that no text follows. */
  private async readText(): Promise<Buffer> {
    const size = await sizeOfAsync(this.handle.fd);
    const bytes = await this.readUpTo(size);
    if (!bytes.includes(0)) return bytes;
    const [length, isLast] = [unpaddedLength(bytes, this.format.unit), this.offset + bytes.length === size];
    const mayBeGap = length < bytes.length && !isLast && size !== this.reservedAt;
    const end = mayBeGap ? await this.textEnd(this.handle.fd, size) : this.offset + length;
    if (end < this.offset + bytes.length) {
      this.reservedAt = size;
      this.nextLook = this.nextLook?.refresh() ?? setTimeout(this.changed, RESERVED_POLL_MS).unref();
    }
    // The writer may have overtaken the first read, but whatever lies before text that was seen has been written.
    return this.readUpTo(end);
  }

  private readUpTo(end: number): Later<Buffer> {
    const length = this.isPacked ? 0 : Math.min(end - this.offset, CHUNK);
    return length > 0
      ? this.file.source.disk.read(this.handle.fd, length, this.offset, Buffer.allocUnsafeSlow(length))
      : NOTHING;
  }

  /** Passes a byte-order mark, and the NULs that a writer without O_APPEND leaves after a truncation. */
  private async skipPreamble(): Promise<void> {
    const { fd } = this.handle;
    if (!this.atFileStart) return;
    if (this.offset === 0)
      await resumable(() => {
        // An archive that a glob matches is still empty when it is found.
        if (compressionOf(readSmall(fd, FIRST_LOOK, 0), '')) this.expired = this.isPacked = true;
        const found = detectFormat(fd, sizeOf(fd));
        if (found.start > 0 || this.format.unit === 1) this.format = found;
        this.offset = found.start;
      });
    if ((await this.readText()).length > 0) {
      const file = new SourceBytes(this.file.inode, fd, await sizeOfAsync(fd));
      [this.offset, this.atFileStart] = [await textStart(file, this.offset, file.size, this.format.unit), false];
    }
    this.witness = await readSmallAsync(fd, ...this.witnessSpan);
  }

  private give(raw: Buffer): Buffer {
    const text = this.format.decode(raw);
    if (text.length > 0) this.midLine = text.at(-1) !== this.format.ending;
    return text;
  }

  private endLine(raw: Buffer): Buffer {
    this.midLine = this.owesEnding = false;
    return Buffer.concat([this.format.decode(raw), Buffer.of(this.format.ending)]);
  }
}
