/** One sample line of the text format: `name{label="value"} 1`. */
import { MetricError, parseNumber, quote } from './model.js';

export interface Sample {
  readonly name: string;
  readonly labels: [string, string][];
  readonly value: number;
}

const NAME = /[a-zA-Z_:][a-zA-Z0-9_:]*(?=[ \t{])[ \t]*/y;
const LABEL = /[ \t]*([a-zA-Z_][a-zA-Z0-9_]*)[ \t]*=[ \t]*"/y;
const SPECIAL = /["\\]/g;
const SEPARATOR = /[ \t]*(?:,|(?=\}))/y;
const CLOSE = /[ \t]*\}[ \t]*/y;
const ESCAPES: Record<string, string | undefined> = { '\\': '\\', '"': '"', n: '\n' };

export function parseSample(text: string, line: number): Sample {
  let at = 0;
  const take = (pattern: RegExp) => {
    pattern.lastIndex = at;
    const match = pattern.exec(text);
    if (match) at = pattern.lastIndex;
    return match;
  };
  const expected = (what: string): never => {
    throw new MetricError(
      line,
      `expected ${what} at ${at < text.length ? quote(text.slice(at)) : 'the end of the line'}`,
    );
  };
  const labelValue = () => {
    for (let value = '', from = at; ; from = ++at) {
      const special = take(SPECIAL) ?? expected('a label value with a closing quote');
      value += text.slice(from, special.index);
      if (special[0] === '"') return value;
      value += ESCAPES[text.charAt(at)] ?? expected('\\, " or n after the backslash');
    }
  };

  const name = (take(NAME) ?? expected('a metric name and a value'))[0].trimEnd();
  const labels: [string, string][] = [];
  if (text[at] === '{') {
    for (at++; !take(CLOSE);) {
      labels.push([(take(LABEL) ?? expected('a label like name="value"'))[1] ?? '', labelValue()]);
      if (!take(SEPARATOR)) expected('a comma or }');
    }
  }
  // What follows a # is an OpenMetrics exemplar.
  const [number = '', next] = text.slice(at).split(/[ \t]+/, 2);
  const value = parseNumber(number) ?? expected('a number, written like 21.5,');
  if (next !== undefined && !next.startsWith('#')) {
    const what =
      parseNumber(next) === undefined
        ? `${quote(next)} follows the value`
        : 'samples cannot have timestamps; publish the time as a value of its own';
    throw new MetricError(line, what);
  }
  return { name, labels, value };
}
