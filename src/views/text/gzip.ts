/**
 * Reading the text of a gzip file at any offset. Inflating can only go forward, so the inflater is copied at
 * checkpoints, and a read starts from the nearest. Node's own zlib cannot be copied; pako's is plain data.
 */
import * as pako from 'pako';
import { Refusal } from '../../vfs/errors.js';
import type { Bytes, Pace } from './bytes.js';

/** A small file can unpack to a thousand times its size, and the time to read it must have an end. */
export const LARGEST_TEXT = 8 * 2 ** 30;
/** Text is inflated, and kept, a chunk at a time. */
const CHUNK = 256 << 10;
/** Other requests get their turn after this much text. */
const STEP = 32 << 10;
const INPUT = 64 << 10;
const FIRST_SPACING = 4;
/** At this number every other checkpoint goes. */
const MOST_CHECKPOINTS = 256;
/** A window of 32 KiB, and the code tables. */
const CHECKPOINT_MEMORY = 42 << 10;
/** So many chunks are kept, of all files together, and so many behind each reader. */
const RECENT_CHUNKS = 32;
const CHUNKS_BEHIND = 3;
const GZIP_WINDOW_BITS = 31;
/** The empty block with which a writer flushes. */
const FLUSHED = Buffer.from('0000ffff', 'hex');
const NOTHING = new Uint8Array(0);

/** The inflater at the start of a chunk. It is never run, only copied. */
interface Checkpoint {
  readonly chunk: number;
  /** How much of the file it has taken. */
  readonly position: number;
  /** Missing before a member: gzip files can be joined end to end. */
  readonly stream?: pako.ZStream;
}

interface Inflated {
  readonly index: GzipIndex;
  readonly chunk: number;
  readonly buffer: Buffer<ArrayBuffer>;
  readonly length: number;
  readonly next: Checkpoint;
}

/** The least recently used comes first. */
const recent = new Set<Inflated>();
const spareBuffers: Buffer<ArrayBuffer>[] = [];

function keep(inflated: Inflated): void {
  for (const other of recent) {
    const behind = other.index === inflated.index ? inflated.chunk - other.chunk : undefined;
    if (behind !== 0 && behind !== CHUNKS_BEHIND && recent.size < RECENT_CHUNKS) continue;
    recent.delete(other);
    if (spareBuffers.length < CHUNKS_BEHIND) spareBuffers.push(other.buffer);
  }
  recent.add(inflated);
}

/** What has been learnt of one gzip file, for all its readers. */
export class GzipIndex {
  textSize?: number;
  /** The file ends inside a member, and not where its writer has flushed. */
  cutShort = false;
  /** The chunks that are being inflated. */
  readonly underWay = new Map<number, Promise<void>>();
  private checkpoints: Checkpoint[] = [{ chunk: 0, position: 0 }];
  private spacing = FIRST_SPACING;

  constructor(readonly fileSize: number) {}

  get memory(): number {
    return (this.checkpoints.length - 1) * CHECKPOINT_MEMORY;
  }

  /** The last place from which `chunk` can be reached. */
  nearest(chunk: number): Checkpoint {
    let best = this.checkpoints.findLast((checkpoint) => checkpoint.chunk <= chunk) ?? { chunk: 0, position: 0 };
    for (const { index, next } of recent)
      if (index === this && next.chunk <= chunk && next.chunk > best.chunk) best = next;
    return best;
  }

  /** Keeps a checkpoint if one is due there, and says whether the index grew. */
  note(checkpoint: Checkpoint): boolean {
    if (checkpoint.chunk !== this.checkpoints.length * this.spacing) return false;
    if (this.checkpoints.push(checkpoint) < MOST_CHECKPOINTS) return true;
    this.checkpoints = this.checkpoints.filter((_, index) => index % 2 === 0);
    this.spacing *= 2;
    return false;
  }
}

export class GzipText implements Bytes {
  private input?: Buffer;

  constructor(
    private readonly file: Bytes,
    readonly index: GzipIndex,
    private readonly pace: Pace,
    private readonly path: string,
    /** Called when the index has grown. */
    private readonly grew: () => void,
  ) {}

  async size(): Promise<number> {
    while (this.index.textSize === undefined) await this.advance(this.index.nearest(Infinity));
    return this.index.textSize;
  }

  async read(position: number, length: number): Promise<Buffer> {
    // The caller's own buffer may be put to other use whenever this waits.
    const target = Buffer.allocUnsafe(length);
    let done = 0;
    while (done < length && position + done < (this.index.textSize ?? Infinity)) {
      const [chunk, from] = [Math.floor((position + done) / CHUNK), (position + done) % CHUNK];
      const found = [...recent].find((each) => each.index === this.index && each.chunk === chunk);
      if (found) {
        recent.delete(found);
        recent.add(found);
        done += found.buffer.copy(target, done, from, found.length);
      } else await this.advance(this.index.nearest(chunk));
    }
    return target.subarray(0, done);
  }

  /** Readers at the same place share the work. Whoever waited for a reader that failed tries for itself. */
  private advance(from: Checkpoint): Promise<void> {
    const { underWay } = this.index;
    const others = underWay.get(from.chunk);
    if (others) return others.catch(() => undefined).then(() => this.pace.step());
    const own = this.inflate(from).finally(() => underWay.delete(from.chunk));
    underWay.set(from.chunk, own);
    return own;
  }

  /** Adds the chunk that starts at a checkpoint to the recent ones. */
  private async inflate({ chunk, position, stream: saved }: Checkpoint): Promise<void> {
    if (chunk * CHUNK > LARGEST_TEXT)
      throw new Refusal(
        'EFBIG',
        this.path,
        `views read up to ${LARGEST_TEXT} bytes of text from a gzip file; use zcat`,
      );
    const buffer = spareBuffers.pop() ?? Buffer.allocUnsafeSlow(CHUNK);
    let stream = saved && structuredClone(saved);
    let [length, input]: [number, Buffer] = [0, Buffer.alloc(0)];
    while (length < CHUNK) {
      await this.pace.step();
      if (input.length < 2) input = await this.readInput(position);
      if (!stream) {
        // As gzip does, take anything but another member for padding.
        if (input[0] !== 0x1f || input[1] !== 0x8b) break;
        pako.zlibInflateInit2((stream = new pako.ZStream()), GZIP_WINDOW_BITS);
      }
      Object.assign(stream, { input, next_in: 0, avail_in: input.length });
      Object.assign(stream, { output: buffer, next_out: length, avail_out: Math.min(CHUNK - length, STEP) });
      const status = pako.zlibInflate(stream, pako.Z_NO_FLUSH);
      if (status === pako.Z_BUF_ERROR) {
        this.index.cutShort = !(await this.readInput(Math.max(position - FLUSHED.length, 0))).equals(FLUSHED);
        break;
      }
      if (status !== pako.Z_OK && status !== pako.Z_STREAM_END)
        throw new Refusal('EIO', this.path, `the gzip file is damaged: ${stream.msg}`);
      [position, input, length] = [position + stream.next_in, input.subarray(stream.next_in), stream.next_out];
      if (status === pako.Z_STREAM_END) stream = undefined;
    }
    if (stream) stream.input = stream.output = NOTHING;
    const next = { chunk: chunk + 1, position, stream };
    if (length < CHUNK) this.index.textSize = chunk * CHUNK + length;
    else if (this.index.note(next)) this.grew();
    keep({ index: this.index, chunk, buffer, length, next });
  }

  private async readInput(position: number): Promise<Buffer> {
    const length = Math.max(Math.min(INPUT, this.index.fileSize - position), 0);
    return this.file.read(position, length, (this.input ??= Buffer.allocUnsafeSlow(INPUT)));
  }
}
