/**
 * How the checkpoint writes values: a tag byte, then the value, little-endian. docs/restarts.md has the table.
 * It is made for speed, since some records are written for every request.
 */
import type { RecordKind } from './records.js';

/** A kind, which names the function that brings it back, and then the fields that records.ts lists for it. */
export type SavedRecord = readonly [kind: RecordKind, ...fields: unknown[]];

/**
 * Something that a later server can bring back. A field is a primitive, a Buffer, an array or a plain object of such
 * fields, another `Recorded`, or a `Weak`. `toRecord` must make no system call, and only a `Weak` may close a circle.
 */
export interface Recorded {
  toRecord(): SavedRecord;
}

export const isRecorded = <T extends object>(value: T | undefined): value is T & Recorded =>
  (value as Partial<Recorded> | undefined)?.toRecord !== undefined;

/** A reference that does not bring its target back. It has one only if something else has, so read it `afterwards`. */
export class Weak<T extends object> {
  constructor(public target: T | undefined) {}
}

/** Bytes that are written once, however often a record that refers to them is. */
export class Bytes implements Recorded {
  constructor(readonly buffer: Buffer) {}

  toRecord() {
    return ['bytes', this.buffer] as const;
  }
}

/** These numbers are part of the format. */
const Tag = {
  Nothing: 0,
  False: 1,
  True: 2,
  Whole: 3,
  Number: 4,
  Unsigned: 5,
  Signed: 6,
  Latin1: 7,
  Utf16: 8,
  Bytes: 9,
  List: 10,
  Fields: 11,
  Reference: 12,
  WeakReference: 13,
} as const;
type Tag = (typeof Tag)[keyof typeof Tag];

export class Writer {
  at = 0;
  readonly view: DataView;

  constructor(
    readonly bytes: Buffer,
    private readonly idOf: (target: Recorded) => number,
  ) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** Throws a RangeError when there is no room. */
  value(value: unknown): void {
    this.at = this.list([value], this.at);
  }

  /** Writes each of `values` from `at` on, and gives the end. The common ones need no further call. */
  private list(values: readonly unknown[], at: number): number {
    const { view } = this;
    for (let index = 0; index < values.length; index++) {
      const value = values[index];
      if (typeof value === 'number') {
        if (value >>> 0 === value) at = tagged(view, at, Tag.Whole, value);
        else view.setFloat64((at = eightBytes(view, at, Tag.Number)) - 8, value, true);
      } else if (value === undefined) view.setUint8(at++, Tag.Nothing);
      else if (typeof value === 'boolean') view.setUint8(at++, value ? Tag.True : Tag.False);
      else if (typeof value === 'string') at = this.text(value, at);
      else if (typeof value === 'bigint')
        view.setBigInt64((at = eightBytes(view, at, value < 0n ? Tag.Signed : Tag.Unsigned)) - 8, value, true);
      else if (Array.isArray(value)) at = this.list(value, tagged(view, at, Tag.List, value.length));
      else at = this.object(value, at);
    }
    return at;
  }

  private object(value: object | null, at: number): number {
    const { view } = this;
    if (value && isRecorded(value)) return tagged(view, at, Tag.Reference, this.idOf(value));
    if (value instanceof Weak) {
      const { target } = value as Weak<object>;
      return tagged(view, at, Tag.WeakReference, isRecorded(target) ? this.idOf(target) : 0);
    }
    if (value instanceof Uint8Array) return this.counted(Tag.Bytes, value, at);
    if (!value || Object.getPrototypeOf(value) !== Object.prototype) return this.list([undefined], at);
    const fields: unknown[] = [];
    for (const name in value) fields.push(name, (value as Record<string, unknown>)[name]);
    return this.list(fields, tagged(view, at, Tag.Fields, fields.length / 2));
  }

  private counted(tag: Tag, bytes: Uint8Array, at: number): number {
    at = tagged(this.view, at, tag, bytes.length);
    this.bytes.set(bytes, at);
    return at + bytes.length;
  }

  private text(text: string, start: number): number {
    const { view } = this;
    const at = tagged(view, start, Tag.Latin1, text.length);
    let all = 0;
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index);
      all |= code;
      view.setUint8(at + index, code);
    }
    return all <= 0xff ? at + text.length : this.counted(Tag.Utf16, Buffer.from(text, 'utf16le'), start);
  }
}

function tagged(view: DataView, at: number, tag: Tag, number: number): number {
  view.setUint8(at, tag);
  view.setUint32(at + 1, number, true);
  return at + 5;
}

function eightBytes(view: DataView, at: number, tag: Tag): number {
  view.setUint8(at, tag);
  return at + 9;
}

export interface References {
  strong(id: number): unknown;
  weak(id: number): Weak<object>;
}

export class Reader {
  private at = 0;
  private readonly view: DataView;

  constructor(
    private readonly bytes: Buffer,
    private readonly references: References,
  ) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** It may be called again while it resolves a reference. */
  valueAt(at: number): unknown {
    const before = this.at;
    this.at = at;
    try {
      return this.value();
    } finally {
      this.at = before;
    }
  }

  private value(): unknown {
    const { view, bytes } = this;
    const tag = view.getUint8(this.at++);
    if (tag <= Tag.True) return tag === Tag.Nothing ? undefined : tag === Tag.True;
    if (tag === Tag.Number) return view.getFloat64(this.skip(8), true);
    if (tag === Tag.Unsigned) return view.getBigUint64(this.skip(8), true);
    if (tag === Tag.Signed) return view.getBigInt64(this.skip(8), true);
    const number = view.getUint32(this.skip(4), true);
    switch (tag) {
      case Tag.Whole:
        return number;
      case Tag.Latin1:
      case Tag.Utf16:
        return bytes.toString(tag === Tag.Latin1 ? 'latin1' : 'utf16le', this.skip(number), this.at);
      case Tag.Bytes:
        return Buffer.from(bytes.subarray(this.skip(number), this.at));
      case Tag.List:
        return this.list(number);
      case Tag.Fields:
        return Object.fromEntries(Array.from({ length: number }, () => this.list(2) as [string, unknown]));
      case Tag.Reference:
        return this.references.strong(number);
      case Tag.WeakReference:
        return this.references.weak(number);
      default:
        throw new Error(`a record has the unknown tag ${tag}`);
    }
  }

  private list(length: number): unknown[] {
    const items: unknown[] = [];
    while (items.length < length) items.push(this.value());
    return items;
  }

  private skip(count: number): number {
    return (this.at += count) - count;
  }
}
