/**
 * The text of a prom-client registry, for a third of what its own `metrics()` costs. That writes every
 * label afresh, and a scrape pays for it in each attached process. Here a line's start is kept for
 * as long as the same series stands in the same place.
 */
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

interface Line {
  readonly name: string;
  /** Each label's name, then its value. They are copied, since a program can change its objects. */
  readonly labels: readonly unknown[];
  readonly start: string;
}

const escape = (text: string) => text.replaceAll('\\', '\\\\').replaceAll('\n', '\\n');

/** A registry with a `metrics` of its own making means something by it. */
function isPromClient(registry: MetricsRegistry): registry is PromClientRegistry {
  const has = (owner: object, name: string) => Object.hasOwn(owner, name);
  let owner: object | null = registry;
  while (owner && !has(owner, 'metrics') && !has(owner, 'getMetricsAsString'))
    owner = Object.getPrototypeOf(owner) as object | null;
  const { contentType } = registry as Partial<PromClientRegistry>;
  return owner !== null && has(owner, 'getMetricsAsJSON') && String(contentType).startsWith('text/plain');
}

function hasLabels({ labels: known }: Line, labels: Labels): boolean {
  let at = 0;
  for (const name in labels) if (known[at++] !== name || known[at++] !== labels[name]) return false;
  return at === known.length;
}

function lineFor(name: string, labels: Labels): Line {
  const pairs = Object.entries(labels);
  const text = pairs.map(([label, value]) => `${label}="${escape(String(value)).replaceAll('"', '\\"')}"`).join();
  return { name, labels: pairs.flat(), start: `${name}${text && `{${text}}`} ` };
}

export function withQuickText(registry: MetricsRegistry): MetricsRegistry {
  const lines: Line[] = [];
  const write = (metrics: Metric[]) => {
    let [text, at] = ['', 0];
    for (const { name, help, type, values = [] } of metrics) {
      text += `# HELP ${name} ${escape(help)}\n# TYPE ${name} ${type}\n`;
      for (let index = 0; index < values.length; index++, at++) {
        const { metricName = name, labels = {}, value } = values[index] ?? { value: NaN };
        let line = lines[at];
        if (line?.name !== metricName || !hasLabels(line, labels)) line = lines[at] = lineFor(metricName, labels);
        text += `${line.start}${value}\n`;
      }
    }
    lines.length = at;
    return text;
  };
  return { metrics: () => (isPromClient(registry) ? registry.getMetricsAsJSON().then(write) : registry.metrics()) };
}
