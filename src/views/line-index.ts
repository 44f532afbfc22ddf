/** The sparse index: for each stride of a file, how many line endings come before it. */
import { createHash } from 'node:crypto';
import { liveOf } from '../files/live-file.js';
import type { Inode } from '../source/inode.js';
import type { Stat } from '../sys/disk.js';
import { CLOCK_TICK, now } from '../vfs/attr.js';
import type { TextFormat } from './format.js';
import { SCAN_BLOCK, type Scanner } from './scanner.js';

/** The least recently used indexes go when all together pass this. It covers about 200 GiB of files. */
export const INDEX_MEMORY = 32 << 20;
/** The index has an entry for this many bytes, so a lookup searches no more. */
const STRIDE = 64 << 10;
/** What an index is taken to cost besides its table. It also bounds their number. */
const OVERHEAD = 8192;
const SAMPLES = 16;
const SAMPLE_SIZE = 256;
const END_SIZE = 4096;

/** A hash of both ends of the first `size` bytes, and of samples between. */
async function fingerprint(scanner: Scanner, size: number): Promise<string> {
  const hash = createHash('sha256');
  for (let sample = 0; sample <= SAMPLES; sample++) {
    const length = sample % SAMPLES === 0 ? END_SIZE : SAMPLE_SIZE;
    hash.update(await scanner.read(Math.floor(((size - length) * sample) / SAMPLES), length));
  }
  return hash.digest('hex');
}

export class LineIndex {
  private before = new Float64Array(16);
  private strides = 0;

  get memory(): number {
    return OVERHEAD + this.before.byteLength;
  }

  /**
   * The last stride boundary within `size` that has fewer than `wanted` endings before it, and
   * their number. Several callers may extend one index at a time.
   */
  async checkpoint(scanner: Scanner, size: number, wanted: number): Promise<[position: number, endings: number]> {
    const { start } = scanner.format;
    const whole = Math.floor((size - start) / STRIDE);
    const endings = (stride: number) => this.before[stride] ?? 0;
    for (let more = true; more && this.strides < whole && endings(this.strides) < wanted;) {
      const from = this.strides;
      const length = Math.min((whole - from) * STRIDE, SCAN_BLOCK);
      more = await scanner.visit(start + from * STRIDE, length, (block) => {
        if (from === this.strides) {
          for (let end = STRIDE; end <= block.length; end += STRIDE)
            this.push(endings(this.strides) + block.count(end - STRIDE, end));
        }
        return block.length === length;
      });
    }
    let [low, high] = [0, Math.min(this.strides, whole)];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (endings(middle) < wanted) low = middle;
      else high = middle - 1;
    }
    return [start + low * STRIDE, endings(low)];
  }

  private push(endings: number): void {
    if (++this.strides === this.before.length) {
      const grown = new Float64Array(Math.ceil(this.strides * 1.25));
      grown.set(this.before);
      this.before = grown;
    }
    this.before[this.strides] = endings;
  }
}

interface Kept {
  readonly index: LineIndex;
  readonly format: TextFormat;
  readonly generation: number;
  readonly stat: Stat;
  readonly fingerprint: string;
  /** The file had just changed, so a further change might not have moved its times. */
  readonly racy: boolean;
}

export class LineIndexes {
  /** The least recently used comes first. */
  private readonly kept = new Map<Inode, Kept>();

  get memory(): number {
    return [...this.kept.values()].reduce((sum, { index }) => sum + index.memory, 0);
  }

  /** An index that is true of the file that `scanner` reads: the one that was kept, if it still is. */
  async of(inode: Inode, scanner: Scanner): Promise<LineIndex> {
    const stat = inode.source.disk.ref(scanner.fd).stat();
    if (stat.size < SCAN_BLOCK || !inode.is(stat)) return new LineIndex();
    const { generation } = inode;
    const found = this.kept.get(inode);
    const old =
      found?.generation === generation && found.stat.ino === stat.ino && found.format.equals(scanner.format)
        ? found
        : undefined;
    const untouched = old?.stat.ctime === stat.ctime && old.stat.size === stat.size;
    if (old && untouched && !old.racy) return this.keep(inode, old);

    const racy = now() - stat.ctime < CLOCK_TICK;
    const onlyGrew =
      old && stat.size > old.stat.size && ![...(liveOf(inode)?.handles ?? [])].some((handle) => handle.writesAnywhere);
    const intact = old && (untouched || onlyGrew) && (await fingerprint(scanner, old.stat.size)) === old.fingerprint;
    const mark = await fingerprint(scanner, stat.size);
    // Another reader may have got here meanwhile, and the two should share their work.
    const rival = this.kept.get(inode);
    if (
      rival &&
      rival !== found &&
      rival.generation === generation &&
      rival.stat.ctime === stat.ctime &&
      rival.fingerprint === mark
    )
      return rival.index;
    return this.keep(inode, {
      index: intact ? old.index : new LineIndex(),
      format: scanner.format,
      generation,
      stat,
      fingerprint: mark,
      racy,
    });
  }

  /** Call it after an index may have grown. */
  trim(): void {
    let memory = this.memory;
    for (const [inode, { index }] of this.kept) {
      if (memory <= INDEX_MEMORY) return;
      this.kept.delete(inode);
      memory -= index.memory;
    }
  }

  private keep(inode: Inode, kept: Kept): LineIndex {
    this.kept.delete(inode);
    this.kept.set(inode, kept);
    return kept.index;
  }
}
