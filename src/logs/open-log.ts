/** One file of a log, and how far its lines have been counted. */
import fs from 'node:fs';

const CHUNK = 256 << 10;
const LONGEST_LINE = 16 << 10;
/** So many of the bytes that were counted are read again each time, to see that they are still there. */
const COMPARED = 512;
const NEWLINE = 0x0a;
const NO_BYTES: Buffer = Buffer.alloc(0);
/** A clock's time, or seconds since 1970. */
const TIME = /\d\d:\d\d:\d\d|\b1\d{9}/;

/** It is saved as JSON. `last` has the last bytes before `offset`, in base64. */
export interface Position {
  readonly ino: string;
  readonly offset: number;
  readonly last: string;
}

export class OpenLog {
  offset = 0;
  /** The last bytes before `offset`. */
  recent = NO_BYTES;
  grewAt = Date.now();

  constructor(
    readonly fd: number,
    readonly ino: string,
  ) {}

  get position(): Position {
    return { ino: this.ino, offset: this.offset, last: this.recent.subarray(-COMPARED).toString('base64') };
  }

  bytesAt(offset: number, length: number): Buffer {
    const buffer = Buffer.allocUnsafe(length);
    return buffer.subarray(0, fs.readSync(this.fd, buffer, 0, length, offset));
  }

  seek(offset: number, recent = this.bytesAt(Math.max(offset - CHUNK, 0), Math.min(offset, CHUNK))): void {
    [this.offset, this.recent] = [offset, recent];
  }

  /** Gives some more whole lines to `take`. */
  read(take: (line: string) => void): 'more' | 'end' | 'overwritten' {
    const known = this.recent.subarray(-COMPARED);
    const found = this.bytesAt(this.offset - known.length, known.length + CHUNK);
    if (!found.subarray(0, known.length).equals(known)) return 'overwritten';
    const bytes = found.subarray(known.length);
    const end = bytes.lastIndexOf(NEWLINE) + 1 || (bytes.length === CHUNK ? CHUNK : 0);
    if (end === 0) return 'end';
    // A writer that does not append leaves NULs before its next line, when its log is truncated.
    const lines = bytes.toString('utf8', 0, end).replace(/^\0+/, '').split('\n');
    if (lines.at(-1) === '') lines.pop();
    const startsInLine = (known.at(-1) ?? NEWLINE) !== NEWLINE && known.at(-1) !== 0;
    for (const line of startsInLine ? lines.slice(1) : lines)
      take((line.endsWith('\r') ? line.slice(0, -1) : line).slice(0, LONGEST_LINE));
    this.seek(this.offset + end, Buffer.concat([this.recent, bytes.subarray(0, end)]).subarray(-CHUNK));
    this.grewAt = Date.now();
    return 'more';
  }

  /** Whether it has what `other` had last, as far as it goes, at the same place. */
  isCopyOf(other: OpenLog): boolean {
    const start = other.offset - other.recent.length;
    const end = Math.min(fs.fstatSync(this.fd).size, other.offset);
    const theirs = other.recent.subarray(0, Math.max(end - start, 0)).subarray(-COMPARED);
    return theirs.length > 0 && this.bytesAt(end - theirs.length, theirs.length).equals(theirs);
  }

  /** The lines that were counted last. Only one with a time is unlikely to be logged again just as it was. */
  recentLines(onlyWithTime: boolean): Set<string> {
    const lines = this.recent.toString('latin1').split('\n');
    return new Set(lines.filter((line) => line !== '' && (!onlyWithTime || TIME.test(line))));
  }

  /** Goes to where the last of `lines` ends, if the file has `least` of them, and otherwise to its start. */
  seekPast(lines: ReadonlySet<string>, least: number): void {
    const [found, { size }] = [new Set<string>(), fs.fstatSync(this.fd)];
    let after = 0;
    for (let at = 0; at < size && lines.size >= least;) {
      const pieces = this.bytesAt(at, CHUNK).toString('latin1').split('\n').slice(0, -1);
      if (pieces.length === 0) at += CHUNK;
      for (const piece of pieces) {
        at += piece.length + 1;
        if (!lines.has(piece)) continue;
        found.add(piece);
        after = at;
      }
    }
    this.seek(found.size >= least ? after : 0);
  }

  close(): void {
    fs.closeSync(this.fd);
  }
}
