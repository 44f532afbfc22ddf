/**
 * How the checkpoint writes values: a tag byte, then the value, little-endian. docs/restarts.md has the table.
 * It is made for speed, since some records are written for every request.
 */

/** A kind, which names the function that brings it back, and then fields. Later releases add fields only at the end. */
export type SavedRecord = readonly [kind: string, ...fields: unknown[]];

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
    if (typeof value === 'number') {
      if (value >>> 0 === value) this.tagged(Tag.Whole, value);
      else this.view.setFloat64(this.eightBytes(Tag.Number), value, true);
    } else if (typeof value === 'string') this.text(value);
    else if (typeof value === 'bigint')
      this.view.setBigInt64(this.eightBytes(value < 0n ? Tag.Signed : Tag.Unsigned), value, true);
    else if (typeof value === 'object' && value !== null) this.object(value);
    else this.view.setUint8(this.at++, value === true ? Tag.True : value === false ? Tag.False : Tag.Nothing);
  }

  private object(value: object): void {
    if (Array.isArray(value)) {
      this.tagged(Tag.List, value.length);
      for (let index = 0; index < value.length; index++) this.value(value[index]);
    } else if (isRecorded(value)) this.tagged(Tag.Reference, this.idOf(value));
    else if (value instanceof Weak) {
      const { target } = value as Weak<object>;
      this.tagged(Tag.WeakReference, isRecorded(target) ? this.idOf(target) : 0);
    } else if (value instanceof Uint8Array) {
      this.tagged(Tag.Bytes, value.length);
      this.bytes.set(value, this.at);
      this.at += value.length;
    } else if (Object.getPrototypeOf(value) === Object.prototype) {
      const names = Object.keys(value);
      this.tagged(Tag.Fields, names.length);
      for (const name of names) {
        this.text(name);
        this.value((value as Record<string, unknown>)[name]);
      }
    } else this.value(undefined);
  }

  private tagged(tag: Tag, number: number): void {
    this.view.setUint8(this.at, tag);
    this.view.setUint32(this.at + 1, number, true);
    this.at += 5;
  }

  private eightBytes(tag: Tag): number {
    this.view.setUint8(this.at, tag);
    return (this.at += 9) - 8;
  }

  private text(text: string): void {
    const start = this.at;
    let all = 0;
    this.tagged(Tag.Latin1, text.length);
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index);
      all |= code;
      this.view.setUint8(this.at++, code);
    }
    if (all <= 0xff) return;
    this.at = start;
    this.tagged(Tag.Utf16, text.length * 2);
    this.bytes.set(Buffer.from(text, 'utf16le'), this.at);
    this.at += text.length * 2;
  }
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
