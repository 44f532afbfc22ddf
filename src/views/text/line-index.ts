/** Keeping what was learnt of files, for as long as it is true and there is room. */
import { createHash } from 'node:crypto';
import { CLOCK_TICK, now } from '../../vfs/attr.js';
import type { Later } from '../../vfs/types.js';
import type { Marks } from '../read/content.js';
import type { Dialect } from '../table/dialect.js';
import type { TextFormat } from './format.js';
import type { GzipIndex } from './gzip.js';
import type { StrideTable } from './stride-table.js';
import type { Extent } from './text-file.js';
import type { FileState, OpenBytes } from '../viewable.js';

/** The least recently used indexes go when all together pass this. It covers about 200 GiB of files. */
export const INDEX_MEMORY = 32 << 20;
/** What an index is taken to cost besides its tables. It also bounds their number. */
const OVERHEAD = 8192;
const SAMPLES = 16;
const SAMPLE_SIZE = 256;
const END_SIZE = 4096;

/** A hash of both ends of the first `size` bytes, and of samples between. */
async function fingerprint(file: OpenBytes, size: number): Promise<string> {
  const hash = createHash('sha256');
  const buffer = Buffer.allocUnsafe(END_SIZE);
  for (let sample = 0; sample <= SAMPLES; sample++) {
    const length = Math.min(sample % SAMPLES === 0 ? END_SIZE : SAMPLE_SIZE, size);
    hash.update(await file.read(Math.floor(((size - length) * sample) / SAMPLES), length, buffer));
  }
  return hash.digest('hex');
}

/** What was worked out from the first `size` bytes of a file. Unlike a table, an append can make it wrong. */
export interface Findings {
  readonly size: number;
  gzip?: GzipIndex;
  format?: TextFormat;
  dialect?: { readonly tabs: boolean; readonly found: Dialect };
  /** The column that was measured last. */
  column?: { readonly key: string; readonly marks: Marks };
  /** The span of time that was found last. */
  span?: { readonly key: string; readonly extents: Extent[] };
}

export class FileIndex {
  private findings?: Findings;

  /** Tables go by a description of what they count. */
  constructor(readonly tables = new Map<string, StrideTable>()) {}

  get memory(): number {
    return [...this.tables.values()].reduce(
      (sum, { memory }) => sum + memory,
      OVERHEAD + (this.findings?.gzip?.memory ?? 0),
    );
  }

  /** A reader may see less than the whole file, as during a rewrite. */
  findingsFor(size: number): Findings {
    return this.findings?.size === size ? this.findings : (this.findings = { size });
  }
}

interface Kept {
  readonly index: FileIndex;
  /** Missing for a file that never changes. */
  readonly state?: Omit<FileState, 'hasWriter'>;
  readonly fingerprint?: string;
  /** The file had just changed, so a further change might not have moved its times. */
  readonly racy?: boolean;
}

const isSameFile = ({ state }: Kept, { ino, generation }: FileState) =>
  state?.ino === ino && state.generation === generation;
const isUntouched = (kept: Kept, state: FileState) =>
  isSameFile(kept, state) && kept.state?.ctime === state.ctime && kept.state.size === state.size;

export class LineIndexes {
  /** The least recently used comes first. */
  private readonly kept = new Map<object, Kept>();

  get memory(): number {
    return [...this.kept.values()].reduce((sum, { index }) => sum + index.memory, 0);
  }

  /** The kept index, if it can be seen to be true without reading the file. */
  ready(file: OpenBytes): FileIndex | undefined {
    const kept = this.kept.get(file.identity);
    if (!kept || kept.racy) return undefined;
    const state = file.state?.();
    return !file.state || (state && isUntouched(kept, state)) ? this.keep(file, kept) : undefined;
  }

  /** An index that is true of the file: the one that was kept, if it still is. */
  of(file: OpenBytes): Later<FileIndex> {
    const ready = this.ready(file);
    if (ready) return ready;
    if (!file.state) return this.keep(file, { index: new FileIndex() });
    const state = file.state();
    return state ? this.renew(file, state) : new FileIndex();
  }

  /** Call it after an index may have grown. */
  trim(): void {
    let memory = this.memory;
    for (const [identity, { index }] of this.kept) {
      if (memory <= INDEX_MEMORY) return;
      this.kept.delete(identity);
      memory -= index.memory;
    }
  }

  private async renew(file: OpenBytes, state: FileState): Promise<FileIndex> {
    const { ino, size, ctime, generation } = state;
    const found = this.kept.get(file.identity);
    const old = found && isSameFile(found, state) ? found : undefined;
    const oldSize = old?.state?.size ?? 0;
    const racy = now() - ctime < CLOCK_TICK;
    const untouched = old && isUntouched(old, state);
    const onlyGrew = old && size > oldSize && !state.hasWriter();
    const intact = (untouched === true || onlyGrew === true) && (await fingerprint(file, oldSize)) === old.fingerprint;
    const mark = await fingerprint(file, size);
    // Another reader may have got here meanwhile, and the two should share their work.
    const rival = this.kept.get(file.identity);
    if (rival && rival !== found && isUntouched(rival, state) && rival.fingerprint === mark) return rival.index;
    const index = intact && untouched ? old.index : new FileIndex(intact ? old.index.tables : undefined);
    this.keep(file, { index, state: { ino, size, ctime, generation }, fingerprint: mark, racy });
    this.trim();
    return index;
  }

  private keep({ identity }: OpenBytes, kept: Kept): FileIndex {
    this.kept.delete(identity);
    this.kept.set(identity, kept);
    return kept.index;
  }
}
