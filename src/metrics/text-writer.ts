/** Writes families as one valid text. A series has the same name and value in both formats; only its type may differ. */
import { spellName, type Escaping } from './escaping.js';
import { BOUND_LABEL, escapeText, listOf, samplesIn, SUFFIXES } from './model.js';
import type { Family, MetricType, Series } from './model.js';
import { revised } from './revised.js';
import { linesOf, sampleLine, written } from './series-text.js';
import { suitsOpenMetrics, whyUnsound } from './soundness.js';
import { due, type Steps } from './steps.js';

export interface Dialect {
  readonly format: 'prometheus' | 'openmetrics';
  readonly escaping: Escaping;
}

export const PLAIN: Dialect = { format: 'prometheus', escaping: 'underscores' };

const HELPS_MERGED = 4;
const CHUNK = 32 << 10;
/** The lines of a family with this many series are kept from one scrape to the next. */
const WORTH_KEEPING = 32;
const kept = new WeakMap<Exported, { readonly escaping: Escaping; readonly chunks: Buffer[] }>();

/** Is given the text in chunks, which never change. */
export type Take = (chunk: Buffer | string) => void;

/** A family. If its series are no list, they are made as they are written, for one scrape. */
export interface Exported extends Omit<Family, 'series'> {
  readonly series: Iterable<Series> & { readonly length: number };
}

/** The families of one name, from all its publishers. */
interface Block {
  readonly name: string;
  readonly type: MetricType;
  readonly parts: readonly Exported[];
}

function blockOf(name: string, families: Exported | Exported[]): Block {
  const parts = listOf(families);
  return { name, type: parts[0]?.type ?? 'untyped', parts };
}

class TextWriter {
  /** The chunks of a family whose lines are to be kept, while that is being written. */
  private keeping?: Buffer[];
  private text = '';
  /** By spelled name. Most names have one family, and 200,000 lists of one would keep the collector busy. */
  private readonly families = new Map<string, Exported | Exported[]>();
  private readonly open: boolean;
  private readonly escaping: Escaping;

  constructor(
    { format, escaping }: Dialect,
    private readonly take: Take,
  ) {
    [this.open, this.escaping] = [format === 'openmetrics', escaping];
  }

  add(family: Exported): void {
    if (family.series.length === 0) return;
    const name = spellName(family.name, this.escaping);
    const known = this.families.get(name);
    if (Array.isArray(known)) known.push(family);
    else this.families.set(name, known ? [known, family] : family);
  }

  *finish(): Steps<void> {
    // What decides whether a `_created` family is written by itself is its parent, which must come first.
    const postponed: Block[] = [];
    const joined = new Set<string>();
    for (const [name, families] of this.families) {
      const block = blockOf(name, families);
      if (this.open && !BOUND_LABEL[block.type] && block.name.endsWith('_created')) postponed.push(block);
      else yield* this.block(block, joined);
      if (due()) yield;
    }
    for (const block of postponed) {
      if (!joined.has(block.name)) yield* this.block(block, joined);
      if (due()) yield;
    }
    if (this.open) this.put('# EOF\n');
    this.cut();
  }

  private *block(block: Block, joined: Set<string>): Steps<void> {
    const { name, type, parts } = block;
    const help = yield* helpOf(parts);
    if (type === 'gauge') return yield* this.typed(block, name, help);
    if (type === 'untyped' || !(yield* this.isSound(block))) return yield* this.untyped(block, help);
    if (!this.open) return yield* this.typed(block, name, help);
    const stem = type === 'counter' ? this.counterStem(name) : name;
    const created = stem === undefined ? undefined : this.find(`${stem}_created`);
    const times = created && (yield* this.creationTimes(created, block));
    if (stem === undefined || (created && !times)) return yield* this.untyped(block, help);
    if (created) joined.add(created.name);
    yield* this.typed(block, stem, help, times);
  }

  private *isSound({ type, parts }: Block): Steps<boolean> {
    for (const part of parts)
      for (const series of part.series) {
        if (whyUnsound(type, series) || (this.open && !suitsOpenMetrics(type, series))) return false;
        if (due(samplesIn(series))) yield;
      }
    return true;
  }

  /** OpenMetrics names a counter without its `_total`, if it has that ending and the rest is nobody else's. */
  private counterStem(name: string): string | undefined {
    const stem = /^(.+)_total$/.exec(name)?.[1];
    if (stem === undefined || this.families.has(stem)) return undefined;
    const [, parent = '', suffix = ''] = /^(.+)(_[a-z]+)$/.exec(stem) ?? [];
    const type = this.find(parent)?.type;
    const taken =
      suffix === '_created'
        ? type !== undefined || this.families.has(`${parent}_total`)
        : type !== undefined && SUFFIXES[type].includes(suffix);
    return taken ? undefined : stem;
  }

  /** In OpenMetrics `x_created` is a part of `x`, which it can be only if each of its series has one there. */
  private *creationTimes(created: Block, parent: Block): Steps<Map<string, number> | undefined> {
    if (created.type !== 'gauge' && created.type !== 'untyped') return undefined;
    const times = new Map<string, number>();
    let matched = 0;
    for (const block of [created, parent])
      for (const part of block.parts)
        for (const series of part.series) {
          if (block === created) times.set(this.labelsOf(series), series.value);
          else if (times.has(this.labelsOf(series))) matched++;
          if (due()) yield;
        }
    return matched === times.size ? times : undefined;
  }

  private *typed(block: Block, stem: string, help: string, times?: Map<string, number>): Steps<void> {
    this.heading(stem, block.type, help);
    if (!times) return yield* this.body(block);
    const [name, parent] = [written(block.name), written(stem)];
    for (const part of block.parts)
      for (const series of part.series) {
        const labels = this.labelsOf(series);
        const time = times.get(labels);
        this.put(linesOf(name, block.type, labels, series));
        if (time !== undefined) this.put(sampleLine(parent, '_created', labels, time));
        if (due(samplesIn(series))) yield;
      }
  }

  private *untyped(block: Block, help: string): Steps<void> {
    for (const suffix of SUFFIXES[block.type]) {
      if (block.type === 'histogram' && suffix === '') continue;
      this.heading(block.name + suffix, this.open ? 'unknown' : 'untyped', help);
      yield* this.body(block, BOUND_LABEL[block.type] && suffix);
    }
  }

  private *body({ name, type, parts }: Block, only?: string): Steps<void> {
    const shown = written(name);
    const lines = (series: Series) => linesOf(shown, type, this.labelsOf(series), series, only);
    for (const part of parts) {
      const lasts = Array.isArray(part.series);
      const keep = only === undefined && lasts && part.series.length >= WORTH_KEEPING;
      if (keep) this.cut();
      const known = keep ? kept.get(part) : undefined;
      if (known?.escaping === this.escaping) {
        for (const chunk of known.chunks) {
          this.take(chunk);
          if (due(chunk.length >> 10)) yield;
        }
        continue;
      }
      const chunks = (this.keeping = keep ? [] : undefined);
      if (keep && part.origin) this.give(yield* revised(part.origin, part.series as Series[], this.escaping, lines));
      else
        for (const series of part.series) {
          this.put(lines(series));
          if (due(samplesIn(series))) yield;
        }
      if (!chunks) continue;
      this.cut();
      this.keeping = undefined;
      kept.set(part, { escaping: this.escaping, chunks });
    }
  }

  private find(name: string): Block | undefined {
    const families = this.families.get(name);
    return families && blockOf(name, families);
  }

  private labelsOf({ labels, spellings }: Series): string {
    return spellings?.[this.escaping] ?? labels;
  }

  private heading(name: string, type: string, help: string): void {
    const shown = written(name);
    this.put(`# HELP ${shown} ${escapeText(help, this.open)}\n# TYPE ${shown} ${type}\n`);
  }

  private put(text: string): void {
    if ((this.text += text).length >= CHUNK) this.cut();
  }

  private cut(): void {
    if (this.text !== '') this.give(this.text);
    this.text = '';
  }

  private give(chunk: Buffer | string): void {
    this.keeping?.push((chunk = typeof chunk === 'string' ? Buffer.from(chunk) : chunk));
    this.take(chunk);
  }
}

function* helpOf(parts: readonly Exported[]): Steps<string> {
  let helps: string[] = [];
  for (const { help } of parts) {
    if (help && !helps.includes(help)) helps = [...helps, help].sort().slice(0, HELPS_MERGED);
    if (due()) yield;
  }
  return helps.join(' / ') || 'Published through livefs.';
}

/** The families must not clash, which the catalog sees to. */
export function* writeMetrics(
  lists: (readonly (Exported | readonly Exported[])[])[],
  dialect: Dialect,
  take: Take,
): Steps<void> {
  const writer = new TextWriter(dialect, take);
  for (const list of lists)
    for (const families of list)
      for (const family of listOf(families)) {
        writer.add(family);
        if (due()) yield;
      }
  yield* writer.finish();
}
