/** Reads the Prometheus text format, and those parts of OpenMetrics that it can express. */
import { FamilyDraft, type Head, type Relabel } from './family-draft.js';
import { MetricError, parseNumber, quote, SUFFIXES, type Family, type MetricType } from './model.js';
import { Tokenizer, parseSample } from './sample-line.js';
import type { Samples } from './samples.js';
import { due, type Steps } from './steps.js';

const TYPES = new Map<string, MetricType>([
  ['counter', 'counter'],
  ['gauge', 'gauge'],
  ['untyped', 'untyped'],
  ['histogram', 'histogram'],
  ['summary', 'summary'],
  ['unknown', 'untyped'],
  ['info', 'gauge'],
  ['stateset', 'gauge'],
]);
/** OpenMetrics declares these types under a name that lacks the samples' suffix. */
const IMPLIED_SUFFIX = new Map([
  ['counter', '_total'],
  ['info', '_info'],
]);
const COMMENT = /^#[ \t]*(HELP|TYPE)[ \t]+(?=[^ \t])/;
/** A line is read in one step, which must stay short. */
const LONGEST_LINE = 256 << 10;

/** What the lines of a registry's last text meant. The next text mostly differs in its values alone. */
export type Memory = Map<string, { name: string; family: string; type: MetricType; head: Head }>;

export interface Parsing {
  /** Is told of each line that is at fault. Without it, such a line fails the whole text. */
  readonly skip?: (fault: MetricError) => void;
  readonly relabel?: Relabel;
  readonly memory?: Memory;
  /** Is told where each sample stands, so that its value can be changed later. */
  readonly samples?: Samples;
}

/** A slice keeps all of the text that it was cut from. */
const copyOf = (text: string) => Buffer.from(text).toString();

class Parser {
  readonly families: FamilyDraft[] = [];
  private readonly bySampleName = new Map<string, FamilyDraft>();

  constructor(private readonly how: Parsing) {}

  line(text: string, line: number): void {
    if (text.length > LONGEST_LINE) throw new MetricError(line, `a line can have ${LONGEST_LINE} characters`);
    if (this.recalled(text, line)) return;
    if (text.includes('\0'))
      throw new MetricError(line, 'there is a NUL byte; if this is UTF-16, it needs a byte-order mark');
    const own = this.how.memory ? copyOf(text) : text;
    if (text.startsWith('#')) this.comment(own, line);
    else this.sample(own, line);
  }

  private recalled(text: string, line: number): boolean {
    if (!this.how.memory) return false;
    const valueAt = text.lastIndexOf(' ') + 1;
    const known = this.how.memory.get(text.slice(0, valueAt));
    const value = known && parseNumber(text.slice(valueAt));
    if (!known || value === undefined) return false;
    const family = this.familyOfSample(known.name);
    if (family.name !== known.family || family.type !== known.type) return false;
    this.add(family, known.name, known.head, value, line);
    return true;
  }

  private sample(text: string, line: number): void {
    const { name, labels, value, valueAt } = parseSample(text, line);
    const family = this.familyOfSample(name);
    const head = family.headOf(name, labels, line, this.how.relabel);
    this.how.memory?.set(text.slice(0, valueAt), { name, family: family.name, type: family.type, head });
    this.add(family, name, head, value, line);
  }

  private add(family: FamilyDraft, name: string, head: Head, value: number, line: number): void {
    family.add(name, head, value, line);
    this.how.samples?.note(line, family, head);
  }

  private family(name: string): FamilyDraft {
    let family = this.bySampleName.get(name);
    if (!family) {
      this.bySampleName.set(name, (family = new FamilyDraft(name)));
      this.families.push(family);
    }
    return family;
  }

  private familyOfSample(name: string): FamilyDraft {
    const known = this.bySampleName.get(name);
    if (known) return known;
    const family = this.bySampleName.get(name.slice(0, name.lastIndexOf('_')));
    if (!family?.empty || family.name + (IMPLIED_SUFFIX.get(family.declared ?? '') ?? '') !== name)
      return this.family(name);
    this.bySampleName.delete(family.name);
    this.bySampleName.set((family.name = name), family);
    return family;
  }

  private comment(text: string, line: number): void {
    const [start, keyword] = COMMENT.exec(text) ?? [];
    if (!start) return;
    const tokens = new Tokenizer(text, line);
    tokens.at = start.length;
    const name = tokens.accept('"') ? tokens.quotedName() : tokens.bareName('metric', ' \t');
    tokens.peek();
    const rest = text.slice(tokens.at);
    const family = this.family(name);
    if (family.name !== name) throw new MetricError(line, `${name} is part of the ${family.type} ${family.name}`);
    if (keyword === 'TYPE') this.declare(family, rest.toLowerCase(), line);
    else if (rest !== '')
      family.help ??= rest.replace(/\\([\\n"])/g, (_, escaped: string) => (escaped === 'n' ? '\n' : escaped));
  }

  private declare(family: FamilyDraft, declared: string, line: number): void {
    const type = TYPES.get(declared);
    if (!type)
      throw new MetricError(
        line,
        `${quote(declared)} is not a type: use counter, gauge, histogram, summary or untyped`,
      );
    if (family.declared === declared) return;
    if (family.declared) throw new MetricError(line, `${family.name} is already declared a ${family.declared}`);
    if (!family.empty) throw new MetricError(line, `the TYPE of ${family.name} must come before its samples`);
    const names = SUFFIXES[type].slice(1).map((suffix) => family.name + suffix);
    const used = names.find((name) => this.bySampleName.has(name));
    if (used) throw new MetricError(line, `${used} is used above, and would be part of the ${type} ${family.name}`);
    [family.type, family.declared] = [type, declared];
    for (const name of names) this.bySampleName.set(name, family);
  }
}

/** Calls `visit` with each line that is not blank, until it gives true. Lines end with LF or CRLF, or else all with CR. */
export function* eachLine(text: string, visit: (text: string, line: number) => unknown): Steps<void> {
  const ending = text.includes('\n') ? '\n' : '\r';
  for (let at = 0, line = 1; at < text.length; line++) {
    const newline = text.indexOf(ending, at);
    const end = newline < 0 ? text.length : newline;
    const trimmed = text.slice(at, end).trim();
    if (trimmed !== '' && visit(trimmed, line) === true) return;
    at = end + 1;
    if (due(1 + (trimmed.length >> 6))) yield;
  }
}

/** The line of the first sample after `most` of them. It finds a text too long with no memory spent on it. */
export function* lineBeyond(text: string, most: number): Steps<number | undefined> {
  let found: number | undefined;
  // A sample takes four characters with its newline.
  if (text.length + 1 > most * 4)
    yield* eachLine(text, (each, line) => !each.startsWith('#') && --most < 0 && (found = line) > 0);
  return found;
}

export function* parseMetrics(text: string, how: Parsing = {}): Steps<Family[]> {
  const parser = new Parser(how);
  let lines = 0;
  yield* eachLine(text, (each, line) => {
    lines++;
    try {
      parser.line(each, line);
    } catch (error) {
      if (!how.skip || !(error instanceof MetricError)) throw error;
      how.skip(error);
    }
  });
  if (how.memory && how.memory.size > lines * 2) how.memory.clear();
  const families: Family[] = [];
  for (const draft of parser.families) {
    if (!draft.empty) families.push(yield* draft.finish());
    if (due()) yield;
  }
  return families;
}
