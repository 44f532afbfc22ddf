/** Publications that are replaced whole: `values/` and `textfile/`. */
import { MetricError, samplesIn, type Family } from '../metrics/model.js';
import { whyUnsound } from '../metrics/soundness.js';
import { due, type Steps } from '../metrics/steps.js';
import { lineBeyond, parseMetrics } from '../metrics/text-parser.js';
import { writes } from '../vfs/flags.js';
import type { Caller, Handle, Later } from '../vfs/types.js';
import { DraftHandle } from './draft-handle.js';
import { isTemporary, seriesAt } from './naming.js';
import { NOTHING, Publication, type Parsed } from './publication.js';
import { ReaderHandle } from './reader-handle.js';
import { decode, readNumber } from './text.js';

/** A Buffer costs more than this by itself, and a short one keeps all of the pool that it was cut from. */
const KEPT_AS_STRING = 128;
/** A text this large is parsed before its rename, during which the kernel keeps others out of the folder. */
const PARSED_AHEAD = 64 << 10;
const EMPTY: Parsed = {
  families: [],
  note: 'kept, but not exported: it is empty; did the command that wrote it fail?',
};

const STALE = 'it is empty, so its last number stays exported; did the command that wrote it fail?';
const LONGEST_BLANK = 2;

/** As `false > f` leaves it, or `echo "$(false)" > f`. */
const isBlank = (content: Buffer) => content.length <= LONGEST_BLANK && content.toString().trim() === '';

export abstract class Document extends Publication {
  private content: Buffer | string = '';

  protected get size(): number {
    return this.content.length;
  }

  snapshot(): Buffer {
    return typeof this.content === 'string' ? Buffer.from(this.content, 'latin1') : this.content;
  }

  protected keep(content: Buffer): boolean {
    const changed = !content.equals(this.snapshot());
    this.content = content.length <= KEPT_AS_STRING ? content.toString('latin1') : content;
    return changed;
  }

  protected openHandle(flags: number, caller: Caller): Later<Handle> {
    return writes(flags) || this.blank
      ? new DraftHandle(this, flags, caller)
      : new ReaderHandle(this, caller).opened(caller);
  }

  protected truncated(size: number): Buffer {
    return this.snapshot().subarray(0, size);
  }
}

export class Value extends Document {
  override get lastGood(): string | undefined {
    return this.size <= LONGEST_BLANK && isBlank(this.snapshot()) ? this.exported?.toString() : undefined;
  }

  private get exported(): number | undefined {
    return this.store.catalog.familiesOf(this)[0]?.series[0]?.value;
  }

  /** `sensor > values/x` empties the file when the sensor fails. Its series then stays as old as it is. */
  protected parse(content: Buffer, path: string, replaced?: Publication): Parsed {
    const earlier = replaced instanceof Value ? replaced : this;
    const last = earlier.exported;
    if (!isBlank(content)) {
      const parsed = seriesAt(path, 'gauge', () => readNumber(decode(content)));
      const wasNumber = () => last !== undefined || this.store.refused.has(earlier.label());
      return parsed.note && (replaced ?? this.location.endsWith(`/${path}`)) && wasNumber()
        ? { ...parsed, isFault: true }
        : parsed;
    }
    if (last === undefined) return { ...EMPTY, isFault: this.store.refused.has(earlier.label()) };
    return { note: STALE, ...seriesAt(path, 'gauge', () => last), isFault: true, since: earlier.updatedAt };
  }
}

function* firstUnsound(families: readonly Family[]): Steps<string | undefined> {
  for (const { name, type, series } of families)
    for (const each of series) {
      const why = whyUnsound(type, each);
      if (why) return `line ${each.line}: the ${type} ${name} is exported without its type, because ${why}`;
      if (due(samplesIn(each))) yield;
    }
  return undefined;
}

/** Only the latest is held, since no limit counts its memory. */
let ahead: { readonly content: Buffer; readonly parsed: Parsed } | undefined;

export class Textfile extends Document {
  protected *parse(content: Buffer, path: string, replaced?: Publication): Steps<Parsed> {
    const known = ahead?.content === content ? ahead.parsed : undefined;
    if (known) ahead = undefined;
    const wanted = /\.prom$/i.test(path) && !isTemporary(path);
    if (wanted && content.length === 0) return this.store.catalog.exports(replaced ?? this) ? EMPTY : NOTHING;
    if (wanted) return known ?? (yield* this.parseText(content, this.store.catalog.room(this, replaced)));
    if (content.length > PARSED_AHEAD) yield* this.parseAhead(content);
    return NOTHING;
  }

  private *parseText(content: Buffer, room: number): Steps<Parsed> {
    const text = decode(content);
    const excess = yield* lineBeyond(text, room);
    if (excess) throw this.store.catalog.full(excess);
    const families = yield* parseMetrics(text);
    return { families, note: yield* firstUnsound(families) };
  }

  private *parseAhead(content: Buffer): Steps<void> {
    try {
      ahead = { content, parsed: yield* this.parseText(content, this.store.limits.maxSeries) };
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
    }
  }
}
