/**
 * What a prom-client registry says to a scrape, which pays for that in each attached process. Its own `metrics()`
 * writes every label afresh. Here, for as long as the same series stand in the same places, only the values that have
 * changed are sent.
 */
import type { Answer } from '../attach/protocol.js';
import type { MetricsRegistry } from './types.js';

type Labels = Readonly<Record<string, unknown>>;

interface Metric {
  readonly name: string;
  readonly help: string;
  readonly type: string;
  readonly values?: readonly { readonly metricName?: string; readonly labels?: Labels; readonly value: number }[];
}

interface PromClientRegistry extends MetricsRegistry {
  readonly contentType: string;
  getMetricsAsJSON(): Promise<Metric[]>;
}

/** The two comments of a metric, or a sample. */
interface Part {
  readonly name: string;
  /** The help and the type, or each label's name and value. They are copied, since a program can change its objects. */
  readonly words: readonly unknown[];
  readonly start: string;
  /** Undefined for the comments. */
  value?: number;
}

const escape = (text: string) => text.replaceAll('\\', '\\\\').replaceAll('\n', '\\n');

/** A registry with a `metrics` of its own making means something by it. */
export function isPromClient(registry: MetricsRegistry): registry is PromClientRegistry {
  const has = (owner: object, name: string) => Object.hasOwn(owner, name);
  let owner: object | null = registry;
  while (owner && !has(owner, 'metrics') && !has(owner, 'getMetricsAsString'))
    owner = Object.getPrototypeOf(owner) as object | null;
  const { contentType } = registry as Partial<PromClientRegistry>;
  return owner !== null && has(owner, 'getMetricsAsJSON') && String(contentType).startsWith('text/plain');
}

function hasLabels({ words }: Part, labels: Labels): boolean {
  let at = 0;
  for (const name in labels) if (words[at++] !== name || words[at++] !== labels[name]) return false;
  return at === words.length;
}

function sampleOf(name: string, labels: Labels): Part {
  const pairs = Object.entries(labels);
  const text = pairs
    .map(([label, value]) => `${escape(label)}="${escape(String(value)).replaceAll('"', '\\"')}"`)
    .join();
  return { name, words: pairs.flat(), start: `${escape(name)}${text && `{${text}}`} `, value: NaN };
}

function commentsOf({ name, help, type }: Metric): Part {
  const start = `# HELP ${escape(`${name} ${help}`)}\n# TYPE ${escape(`${name} ${type}`)}`;
  return { name, words: [help, type], start, value: undefined };
}

export class RegistryText {
  private readonly parts: Part[] = [];
  private mark = 0;
  /** The number and the value of each line that has changed, unless more than that has. */
  private changes?: number[];

  constructor(private readonly registry: PromClientRegistry) {}

  /** `since` is the mark of an answer that the mount still has. */
  async answer(since?: number): Promise<Answer> {
    const metrics = await this.registry.getMetricsAsJSON();
    const { parts } = this;
    this.changes = since === this.mark++ ? [] : undefined;
    let at = 0;
    metrics.forEach((metric, index) => (at = this.update(metric, at, index)));
    const { changes, mark } = this;
    if (changes && parts.length === at) return { changes, mark };
    parts.length = at;
    return { text: parts.map(({ start, value }) => `${start}${value ?? ''}\n`).join(''), mark };
  }

  /** The metric's parts begin `at`, and `before` metrics have taken two lines for one part. Gives where they end. */
  private update(metric: Metric, at: number, before: number): number {
    const { name, help, type, values = [] } = metric;
    const known = this.parts[at];
    if (known?.name !== name || known.value !== undefined || known.words[0] !== help || known.words[1] !== type)
      this.put(at, commentsOf(metric));
    values.forEach(({ metricName = name, labels = {}, value }) => {
      let part = this.parts[++at];
      if (part?.name !== metricName || part.value === undefined || !hasLabels(part, labels))
        part = this.put(at, sampleOf(metricName, labels));
      if (part.value !== value) this.change(part, at + before + 2, value);
    });
    return at + 1;
  }

  private put(at: number, part: Part): Part {
    this.changes = undefined;
    return (this.parts[at] = part);
  }

  private change(part: Part, line: number, value: unknown): void {
    const number = Number(value);
    if (Object.is(part.value, number)) return;
    part.value = number;
    if (Number.isFinite(number)) this.changes?.push(line, number);
    else this.changes = undefined;
  }
}
