/** One sample line of the text format: `name{label="value"} 1`, or `{"any.name",label="value"} 1`. */
import { printable } from '../vfs/names.js';
import { checkLabelName, MetricError, parseNumber, quote } from './model.js';

export interface Sample {
  readonly name: string;
  readonly labels: [string, string][];
  readonly value: number;
  /** Where the value starts in the line. */
  readonly valueAt: number;
}

const NAME = /[a-zA-Z_:][a-zA-Z0-9_:]*/y;
const LABEL = /[a-zA-Z_][a-zA-Z0-9_]*/y;
const PLAIN = /[^"\\]*/y;
const WORD = /[^ \t]*/y;
const ESCAPES: Record<string, string | undefined> = { '\\': '\\', '"': '"', n: '\n' };
const MOST_LABELS = 1000;

export class Tokenizer {
  at = 0;

  constructor(
    readonly text: string,
    private readonly line: number,
  ) {}

  take(pattern: RegExp): string {
    pattern.lastIndex = this.at;
    return pattern.test(this.text) ? this.text.slice(this.at, (this.at = pattern.lastIndex)) : '';
  }

  /** Passes over blanks, and gives the character after them. */
  peek(): string {
    while (this.text[this.at] === ' ' || this.text[this.at] === '\t') this.at++;
    return this.text.charAt(this.at);
  }

  accept(character: string): boolean {
    if (this.peek() !== character) return false;
    this.at++;
    return true;
  }

  expected(what: string, from = this.at): never {
    const where = from < this.text.length ? quote(this.text.slice(from)) : 'the end of the line';
    throw new MetricError(this.line, `expected ${what} at ${where}`);
  }

  /** What follows an opening quote. */
  quoted(what: string): string {
    const from = this.at;
    for (let value = ''; ; this.at++) {
      value += this.take(PLAIN);
      if (this.at >= this.text.length) this.expected(`${what} with a closing quote`, from);
      if (this.text[this.at++] === '"') return value;
      value += ESCAPES[this.text.charAt(this.at)] ?? this.expected('\\, " or n after the backslash');
    }
  }

  quotedName(): string {
    return printable(this.quoted('a name')) || this.expected('a name between the quotes', this.at - 2);
  }

  /** A name without quotes, which must be followed by one of `ends`. */
  bareName(kind: 'metric' | 'label', ends: string): string {
    const from = this.at;
    const name = this.take(kind === 'metric' ? NAME : LABEL);
    if (ends.includes(this.text.charAt(this.at))) return name;
    const character = quote(String.fromCodePoint(this.text.codePointAt(this.at) ?? 0));
    const [, meant = '', equals] = /^([^ \t{}=,"]*)[ \t]*(=)?/.exec(this.text.slice(from)) ?? [];
    if (kind === 'label' && !equals) this.expected('a label like name="value"', from);
    const quoted = kind === 'metric' ? `{${quote(meant)}}` : quote(meant);
    throw new MetricError(
      this.line,
      `a ${kind} name cannot ${name ? 'have' : 'start with'} ${character}: use letters, digits and _, or write ${quoted}`,
    );
  }
}

/** Reads up to the closing brace, and gives the metric's name, which may stand among the labels. */
function parseLabels(tokens: Tokenizer, name: string, labels: [string, string][], line: number): string {
  while (!tokens.accept('}')) {
    const from = tokens.at;
    const quoted = tokens.accept('"');
    const label = quoted ? tokens.quotedName() : tokens.bareName('label', ' \t=,}"');
    if (quoted && !name && tokens.peek() !== '=') name = label;
    else {
      if (!label || !tokens.accept('=') || !tokens.accept('"')) tokens.expected('a label like name="value"', from);
      checkLabelName(label, line, quoted);
      if (labels.push([label, tokens.quoted('a label value')]) > MOST_LABELS)
        throw new MetricError(line, `a sample can have ${MOST_LABELS} labels`);
    }
    if (!tokens.accept(',') && tokens.peek() !== '}') tokens.expected('a comma or }');
  }
  return name;
}

export function parseSample(text: string, line: number): Sample {
  const tokens = new Tokenizer(text, line);
  const labels: [string, string][] = [];
  let name = tokens.bareName('metric', ' \t{');
  if (tokens.accept('{')) name = parseLabels(tokens, name, labels, line);
  else if (tokens.peek() === '') name = '';
  if (!name) tokens.expected('a metric name and a value', 0);
  tokens.peek();
  const valueAt = tokens.at;
  const value = parseNumber(tokens.take(WORD)) ?? tokens.expected('a number, written like 21.5,', valueAt);
  // What follows a # is an OpenMetrics exemplar.
  if (tokens.peek() !== '' && tokens.peek() !== '#') {
    const next = tokens.take(WORD);
    const what =
      parseNumber(next) === undefined
        ? `${quote(next)} follows the value`
        : 'samples cannot have timestamps; publish the time as a value of its own';
    throw new MetricError(line, what);
  }
  return { name, labels, value, valueAt };
}
