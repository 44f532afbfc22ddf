/** Metrics as livefs holds them: checked, and with each series already written out. */

export type MetricType = 'counter' | 'gauge' | 'untyped' | 'histogram' | 'summary';
export type Labels = readonly (readonly [name: string, value: string])[];

export interface Series {
  /** The canonical text between the braces. Equal for two series exactly when Prometheus takes them for one. */
  readonly labels: string;
  /** All its sample lines: one, or those of a whole histogram or summary. */
  readonly text: string;
  readonly samples: number;
  /** The line of the publication where it first appears. */
  readonly line: number;
}

export interface Family {
  readonly name: string;
  readonly type: MetricType;
  readonly help?: string;
  readonly series: readonly Series[];
}

/** What is wrong with a publication, and on which line. */
export class MetricError extends Error {
  constructor(
    readonly line: number,
    message: string,
    readonly code: 'EINVAL' | 'ENOSPC' = 'EINVAL',
  ) {
    super(message);
  }
}

export const OWN_PREFIX = 'livefs_';
export const METRIC_NAME = /^[a-zA-Z_:][a-zA-Z0-9_:]*$/;
const LABEL_NAME = /^(?!__)[a-zA-Z_][a-zA-Z0-9_]*$/;
const SUFFIXES: Partial<Record<MetricType, string[]>> = {
  histogram: ['_bucket', '_sum', '_count'],
  summary: ['_sum', '_count'],
};

/** Every sample name that a family takes for itself. */
export function namesOf({ name, type }: Pick<Family, 'name' | 'type'>): string[] {
  return [name, ...(SUFFIXES[type] ?? []).map((suffix) => name + suffix)];
}

export function escapeText(text: string, quotes: boolean): string {
  const escaped = /[\\\n"]/.test(text) ? text.replaceAll('\\', '\\\\').replaceAll('\n', '\\n') : text;
  return quotes ? escaped.replaceAll('"', '\\"') : escaped;
}

/** Sorted, and without empty values, which Prometheus treats as absent. */
export function canonicalLabels(labels: Labels, line: number): string {
  const sorted = labels.length > 1 ? [...labels].sort(([a], [b]) => (a < b ? -1 : 1)) : labels;
  let text = '';
  sorted.forEach(([name, value], index) => {
    if (!LABEL_NAME.test(name))
      throw new MetricError(
        line,
        `${quote(name)} is not a label name: use letters, digits and _, and do not start with __`,
      );
    if (name === sorted[index - 1]?.[0]) throw new MetricError(line, `the label ${name} is given twice`);
    if (value !== '') text += `${text && ','}${name}="${escapeText(value, true)}"`;
  });
  return text;
}

export function formatValue(value: number): string {
  return Number.isFinite(value) || Number.isNaN(value) ? String(value) : value > 0 ? '+Inf' : '-Inf';
}

export function sampleLine(name: string, labels: string, value: number): string {
  return `${name}${labels && `{${labels}}`} ${formatValue(value)}\n`;
}

export function singleSeries(
  name: string,
  type: MetricType,
  help: string | undefined,
  labels: Labels,
  value: number,
): Family {
  const canonical = canonicalLabels(labels, 1);
  return {
    name,
    type,
    help,
    series: [{ labels: canonical, text: sampleLine(name, canonical, value), samples: 1, line: 1 }],
  };
}

/** A user's text inside a message: quoted, and cut short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);
}

const DECIMAL = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
const SPECIAL = /^(?:([+-]?)inf(?:inity)?|nan)$/i;

/** A number as Prometheus writes it. Anything else, and anything too large for a float, is undefined. */
export function parseNumber(text: string): number | undefined {
  if (DECIMAL.test(text)) return Number.isFinite(Number(text)) ? Number(text) : undefined;
  const special = SPECIAL.exec(text);
  if (!special) return undefined;
  return special[1] === undefined ? NaN : special[1] === '-' ? -Infinity : Infinity;
}
