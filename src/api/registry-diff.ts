/**
 * Writing a registry's text and parsing it are most of a scrape's time. So while a prom-client registry has the same
 * series in the same places, only the values that have changed are sent. Otherwise prom-client writes the text.
 */
import type { Answer } from '../attach/protocol.js';
import type { MetricsRegistry } from './types.js';

type Labels = Readonly<Record<string, unknown>>;

interface Sample {
  readonly metricName?: string;
  readonly labels?: Labels;
  value: unknown;
}

interface Reading {
  readonly name: string;
  readonly help: string;
  readonly type: string;
  readonly values?: readonly Sample[];
}

interface Metric {
  get(): Reading | Promise<Reading>;
}

/** Its `getMetricsAsJSON` is of no use here: that writes the default labels into the program's own series. */
interface PromClientRegistry extends MetricsRegistry {
  readonly contentType: string;
  getMetricsAsArray(): Metric[];
  getMetricsAsString(metric: Metric): Promise<string>;
}

/** Its text shows the registry's default labels, which no method gives. */
const PROBE: Metric = { get: () => ({ name: 'probe', help: '', type: 'gauge', values: [{ value: 0 }] }) };
/** HELP and TYPE. */
const HEADING_LINES = 2;

/** A registry with a `metrics` of its own making means something by it. */
export function isPromClient(registry: MetricsRegistry): registry is PromClientRegistry {
  const has = (owner: object, name: string) => Object.hasOwn(owner, name);
  let owner: object | null = registry;
  while (owner && !has(owner, 'metrics') && !has(owner, 'getMetricsAsString'))
    owner = Object.getPrototypeOf(owner) as object | null;
  const { contentType } = registry as Partial<PromClientRegistry>;
  const methods = ['metrics', 'getMetricsAsArray', 'getMetricsAsString'];
  return methods.every((name) => owner && has(owner, name)) && String(contentType).startsWith('text/plain');
}

/** A reading holds the program's own objects, which go on changing. */
const copyOf = ({ name, help, type, values = [] }: Reading): Reading => ({
  name,
  help,
  type,
  values: values.map(({ metricName, labels, value }) => ({ metricName, labels: { ...labels }, value })),
});

/** An object that is given as a label's value can change unseen, so it is never the same. */
function hasSameLabels(a: Labels = {}, b: Labels = {}): boolean {
  for (const name in a) if (a[name] !== b[name] || !(name in b) || a[name] instanceof Object) return false;
  for (const name in b) if (!(name in a)) return false;
  return true;
}

/** Brings `sent` up to date, and gives each changed line's number and value, unless anything else has changed. */
function update(sent: readonly Reading[], readings: readonly Reading[]): number[] | undefined {
  if (sent.length !== readings.length) return undefined;
  const changes: number[] = [];
  let line = 0;
  for (const [index, { name, help, type, values = [] }] of readings.entries()) {
    const before = sent[index];
    if (before?.name !== name || before.help !== help || before.type !== type) return undefined;
    if (before.values?.length !== values.length) return undefined;
    line += HEADING_LINES;
    for (let at = 0; at < values.length; at++) {
      const [known, { metricName, labels, value }] = [before.values[at] as Sample, values[at] as Sample];
      if (known.metricName !== metricName || !hasSameLabels(labels, known.labels)) return undefined;
      line++;
      if (Object.is(known.value, value)) continue;
      if (!Number.isFinite(value)) return undefined;
      changes.push(line, (known.value = value as number));
    }
  }
  return changes;
}

export class RegistryDiff {
  private sent: readonly Reading[] = [];
  private probed = '';
  private mark = 0;

  /** `since` is the mark of an answer that the mount still has. */
  async answer(registry: PromClientRegistry, since?: number): Promise<Answer> {
    const probed = await registry.getMetricsAsString(PROBE);
    const readings = await Promise.all(registry.getMetricsAsArray().map(async (metric) => metric.get()));
    const changes = since === this.mark && probed === this.probed ? update(this.sent, readings) : undefined;
    const mark = ++this.mark;
    if (changes) return { changes, mark };
    [this.sent, this.probed] = [readings.map(copyOf), probed];
    const texts = await Promise.all(this.sent.map((reading) => registry.getMetricsAsString({ get: () => reading })));
    return { text: `${texts.join('\n')}\n`, mark };
  }
}
