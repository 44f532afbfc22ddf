/** What `livefs top` has seen of a mount. */
import { OWN_PREFIX } from '../metrics/model.js';
import { whole } from '../metrics/steps.js';
import { parseMetrics } from '../metrics/text-parser.js';
import type { Row } from '../stats/format.js';
import { readStats } from './mounted.js';

const POINTS_KEPT = 60;

/** A number over time. For one that only rises, the points are its rate per second. */
export interface Trend {
  readonly name: string;
  readonly value: number;
  readonly rising: boolean;
  readonly points: number[];
}

interface Reading {
  readonly name: string;
  readonly value: number;
  readonly rising: boolean;
}

function advance(before: Trend[], readings: Reading[], seconds: number): Trend[] {
  const earlier = new Map(before.map((trend) => [trend.name, trend]));
  return readings.map((reading) => {
    const last = earlier.get(reading.name);
    const point = !reading.rising ? [reading.value] : last ? [Math.max(reading.value - last.value, 0) / seconds] : [];
    return { ...reading, points: [...(last?.points ?? []), ...point].slice(-POINTS_KEPT) };
  });
}

/** The text format doubles the backslash of a control character that was spelled out. */
const shown = (labels: string) => labels.replace(/\\\\(?=x[0-9a-f]{2}|u\{)/g, '\\');

function published(metrics: string): Reading[] {
  return whole(parseMetrics(metrics, { skip: () => undefined }))
    .filter(({ name }) => !name.startsWith(OWN_PREFIX) || name === `${OWN_PREFIX}stream_lines_total`)
    .flatMap(({ name, type, series }) =>
      series.map(({ labels, value, spread }) => ({
        name: `${name}${spread ? '_count' : ''}${labels && `{${shown(labels)}}`}`,
        value,
        rising: type !== 'gauge' && type !== 'untyped',
      })),
    )
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

export class TopSampler {
  status: Row = {};
  values: Trend[] = [];
  ops: Trend[] = [];
  files: Row[] = [];
  locks: Row[] = [];
  attached: Row[] = [];
  private sampledAt = 0;

  constructor(private readonly stats: string) {}

  async sample(): Promise<void> {
    const [metrics, reports, attached] = await Promise.all([
      readStats(this.stats, 'metrics'),
      readStats(this.stats, ...['status', 'ops', 'io', 'locks'].map((name) => `self/${name}.json`)),
      // A server of an earlier release has no such report.
      readStats(this.stats, 'self/attached.json').catch(() => '[]'),
    ]);
    // Only the start of a JSON document stands in the first column.
    const [status, ops, io, locks] = reports.split(/^(?=[[{])/m).map((text) => JSON.parse(text) as unknown) as [
      Row,
      Row[],
      { files: Row[] },
      Row[],
    ];
    const seconds = (performance.now() - this.sampledAt) / 1000;
    this.sampledAt = performance.now();
    [this.status, this.files, this.locks] = [status, io.files, locks];
    this.attached = JSON.parse(attached) as Row[];
    this.values = advance(this.values, published(metrics), seconds);
    this.ops = advance(
      this.ops,
      ops.map(({ op, count }) => ({ name: String(op), value: Number(count), rising: true })),
      seconds,
    );
  }
}
