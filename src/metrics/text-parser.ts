/** Reads the Prometheus text format, and those parts of OpenMetrics that it can express. */
import {
  canonicalLabels,
  formatValue,
  METRIC_NAME,
  MetricError,
  namesOf,
  parseNumber,
  quote,
  sampleLine,
} from './model.js';
import type { Family, MetricType, Series } from './model.js';
import { parseSample, type Sample } from './sample-line.js';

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
const BOUND_LABEL: Partial<Record<MetricType, string>> = { histogram: 'le', summary: 'quantile' };
const COMMENT = /^#[ \t]*(HELP|TYPE)[ \t]+([^ \t]+)(?:[ \t]+(.*))?$/s;

/** The samples of one label set. */
interface Draft {
  readonly line: number;
  /** By suffix, or by bucket bound or quantile. */
  readonly values: Map<string | number, number>;
}

class FamilyDraft {
  type: MetricType = 'untyped';
  declared?: string;
  help?: string;
  readonly series = new Map<string, Draft>();

  constructor(public name: string) {}

  add({ name, labels, value }: Sample, line: number): void {
    const suffix = name.slice(this.name.length);
    if (this.type === 'histogram' && suffix === '')
      throw new MetricError(line, `a histogram has only _bucket, _sum and _count samples, and ${name} is none`);
    const boundLabel = BOUND_LABEL[this.type];
    const bounds = labels.filter(([label]) => label === boundLabel);
    let key: string | number = suffix;
    if (boundLabel && (suffix === '' || suffix === '_bucket')) {
      key = parseNumber(bounds[0]?.[1] ?? '') ?? NaN;
      if (Number.isNaN(key) || bounds.length > 1)
        throw new MetricError(line, `${name} needs one ${boundLabel} label that is a number`);
    }
    const canonical = canonicalLabels(
      bounds.length > 0 ? labels.filter(([label]) => label !== boundLabel) : labels,
      line,
    );
    const draft = this.series.get(canonical) ?? { line, values: new Map<string | number, number>() };
    if (draft.values.has(key)) throw new MetricError(line, `this series of ${name} is already given above`);
    this.series.set(canonical, draft);
    draft.values.set(key, value);
  }

  finish(): Family {
    const { name, type, help } = this;
    return { name, type, help, series: [...this.series].map(([labels, draft]) => this.write(labels, draft)) };
  }

  /** Histograms and summaries are completed as node_exporter completes them. */
  private write(labels: string, { line, values }: Draft): Series {
    const { name, type } = this;
    const boundLabel = BOUND_LABEL[type];
    if (!boundLabel) return { labels, line, samples: 1, text: sampleLine(name, labels, values.get('') ?? NaN) };
    const count = values.get('_count') ?? (type === 'histogram' ? values.get(Infinity) : undefined) ?? 0;
    if (type === 'histogram' && !values.has(Infinity)) values.set(Infinity, count);
    const bounds = [...values]
      .filter((entry): entry is [number, number] => typeof entry[0] === 'number')
      .sort(([a], [b]) => a - b);
    const lines = bounds.map(([bound, value]) =>
      sampleLine(
        type === 'histogram' ? `${name}_bucket` : name,
        `${labels}${labels && ','}${boundLabel}="${formatBound(bound)}"`,
        value,
      ),
    );
    lines.push(sampleLine(`${name}_sum`, labels, values.get('_sum') ?? 0), sampleLine(`${name}_count`, labels, count));
    return { labels, line, samples: lines.length, text: lines.join('') };
  }
}

/** A bound is a label, so it must be spelled as Go spells it to be the same series as node_exporter's. */
function formatBound(bound: number): string {
  const [digits, exponent] = bound.toExponential().split('e');
  const power = Number(exponent);
  if (!Number.isFinite(bound) || (power >= -4 && power < 6)) return formatValue(bound);
  return `${digits}e${power < 0 ? '-' : '+'}${String(Math.abs(power)).padStart(2, '0')}`;
}

class Parser {
  private readonly families = new Set<FamilyDraft>();
  private readonly bySampleName = new Map<string, FamilyDraft>();

  parse(text: string, skip?: (fault: MetricError) => void): Family[] {
    text.split('\n').forEach((raw, index) => {
      try {
        this.line(raw.trim(), index + 1);
      } catch (error) {
        if (!skip || !(error instanceof MetricError)) throw error;
        skip(error);
      }
    });
    return [...this.families].filter(({ series }) => series.size > 0).map((family) => family.finish());
  }

  private line(text: string, line: number): void {
    if (text.includes('\0'))
      throw new MetricError(line, 'there is a NUL byte; if this is UTF-16, it needs a byte-order mark');
    if (text.startsWith('#')) this.comment(text, line);
    else if (text !== '') this.sample(parseSample(text, line), line);
  }

  private family(name: string): FamilyDraft {
    let family = this.bySampleName.get(name);
    if (!family) {
      this.bySampleName.set(name, (family = new FamilyDraft(name)));
      this.families.add(family);
    }
    return family;
  }

  private comment(text: string, line: number): void {
    const [, keyword, name = '', rest = ''] = COMMENT.exec(text) ?? [];
    if (!keyword) return;
    if (!METRIC_NAME.test(name)) throw new MetricError(line, `${quote(name)} is not a metric name`);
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
    if (family.series.size > 0) throw new MetricError(line, `the TYPE of ${family.name} must come before its samples`);
    [family.type, family.declared] = [type, declared];
    for (const name of namesOf(family).slice(1)) {
      if (this.bySampleName.has(name))
        throw new MetricError(line, `${name} is used above, and would be part of the ${type} ${family.name}`);
      this.bySampleName.set(name, family);
    }
  }

  private sample(sample: Sample, line: number): void {
    if (!this.bySampleName.has(sample.name)) this.adoptOpenMetricsName(sample.name);
    this.family(sample.name).add(sample, line);
  }

  private adoptOpenMetricsName(name: string): void {
    const family = this.bySampleName.get(name.slice(0, name.lastIndexOf('_')));
    if (!family || family.series.size > 0 || family.name + (IMPLIED_SUFFIX.get(family.declared ?? '') ?? '') !== name)
      return;
    this.bySampleName.delete(family.name);
    this.bySampleName.set((family.name = name), family);
  }
}

/** A line that is at fault fails the whole text, unless there is a `skip` to tell. */
export function parseMetrics(text: string, skip?: (fault: MetricError) => void): Family[] {
  return new Parser().parse(text, skip);
}
