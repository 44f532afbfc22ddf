import { Bytes } from './record-format.js';

/** Records content that mostly grows at its end, without writing all of it again each time. */
export class GrowingBytes {
  /** They follow each other from the start, and each is more than twice as long as the next. */
  private readonly pieces: Bytes[] = [];
  private length = 0;

  static joined(pieces: readonly Bytes[]): Buffer {
    return Buffer.concat(pieces.map(({ buffer }) => buffer));
  }

  /** Call it before the bytes from `offset` on change. */
  changesFrom(offset: number): void {
    while (this.length > offset) this.pop();
  }

  /** The field for a record. */
  of(content: Buffer): readonly Bytes[] {
    this.changesFrom(content.length);
    if (this.length === content.length) return this.pieces;
    while ((this.pieces.at(-1)?.buffer.length ?? Infinity) <= (content.length - this.length) * 2) this.pop();
    this.pieces.push(new Bytes(content.subarray(this.length)));
    this.length = content.length;
    return this.pieces;
  }

  private pop(): void {
    this.length -= this.pieces.pop()?.buffer.length ?? this.length;
  }
}
