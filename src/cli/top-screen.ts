/** Laying out `livefs top` for a terminal of any size. */
import stringWidth from 'string-width';
import type { Row } from '../stats/format.js';
import { printable } from '../vfs/names.js';
import { MOST_FILES } from './top-folder.js';
import { instanceOf, type TopSampler } from './top-sampler.js';
import { quantile, type Trend } from './top-trends.js';

export interface Screen {
  readonly columns: number;
  readonly rows: number;
  readonly color: boolean;
  /** A single snapshot has no rates and no trends. */
  readonly live: boolean;
  /** How far each section that does not fit is scrolled. */
  readonly offset: number;
}

export interface Drawing {
  readonly lines: string[];
  readonly lastOffset: number;
  /** The height of the section that has the most to scroll. */
  readonly page: number;
}

/** The first cell of each line is a name, which gives way. The rest keep their width. */
interface Section {
  readonly heading: string[];
  readonly count: number;
  readonly line: (index: number) => string[];
}

const BARS = '▁▂▃▄▅▆▇█';
const SPARK_WIDTH = 16;
const NARROWEST_NAME = 16;
const graphemes = new Intl.Segmenter();

function fit(text: string, width: number): string {
  const safe = printable(text);
  if (stringWidth(safe) <= width) return safe + ' '.repeat(width - stringWidth(safe));
  let kept = '';
  for (const { segment } of graphemes.segment(safe)) {
    if (stringWidth(kept + segment) >= width) break;
    kept += segment;
  }
  return width < 1 ? '' : fit(`${kept}…`, width);
}

function sparkline(points: number[]): string {
  const recent = points.slice(-SPARK_WIDTH).filter(Number.isFinite);
  const [low, high] = [Math.min(...recent), Math.max(...recent)];
  return recent
    .map((point) => BARS.charAt(high > low ? Math.round(((point - low) / (high - low)) * 7) : 0))
    .join('')
    .padStart(SPARK_WIDTH);
}

function number(value: number | string): string {
  if (typeof value === 'string') return value;
  if (Number.isInteger(value) && Math.abs(value) < 1e12) return String(value);
  return Math.abs(value) >= 1e6 || Math.abs(value) < 1e-4
    ? value.toExponential(3)
    : String(Number(value.toPrecision(6)));
}

function bytes(count: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), 4);
  return power === 0 ? String(count) : `${(count / 1024 ** power).toFixed(1)}${'KMGT'.charAt(power - 1)}`;
}

function section<T>(heading: string[], items: T[], cells: (item: T) => string[]): Section {
  return { heading, count: items.length, line: (index) => cells(items[index] as T) };
}

function sectionsOf({ values, attached, cpu, ops, programs, files, locks }: TopSampler, live: boolean): Section[] {
  const ifLive = (...cells: string[]) => (live ? cells : []);
  const rate = ({ rising, points }: Trend) => (rising && points.length > 0 ? (points.at(-1) ?? 0).toFixed(1) : '');
  const trend = (each: Trend) => [each.name, number(each.value), ...ifLive(rate(each), sparkline(each.points))];
  const moving = ifLive('PER SEC', 'TREND');
  const percentile = (each: Trend, share: number) => {
    const value = quantile(each, share);
    return value === undefined ? '-' : number(Number(value.toPrecision(3)));
  };
  const histogram = (each: Trend) => [
    each.name,
    number(each.value),
    percentile(each, 0.5),
    percentile(each, 0.99),
    ...ifLive(rate(each)),
  ];
  const loads = new Map(cpu.map(({ name, points }) => [name, Math.round((points.at(-1) ?? NaN) * 100)]));
  const process = (row: Row) => {
    const load = loads.get(instanceOf(row)) ?? NaN;
    const { state, files, series, pid, command } = row;
    return [instanceOf(row), state, ...ifLive(load >= 0 ? `${load}%` : ''), files, series, pid, command].map(String);
  };
  const traffic = ({ opens, read, written }: Row) => [String(opens), bytes(Number(read)), bytes(Number(written))];
  const program = (row: Row) => [
    ...[row.command, row.pid ?? '-', Number(row.per_second).toFixed(1), row.calls].map(String),
    ...traffic(row),
  ];
  const lock = ({ path, kind, state, access, pid, command }: Row) =>
    [path, kind, state, access, pid, command].map(String);
  const busiest = [...ops].sort((a, b) => (b.points.at(-1) ?? 0) - (a.points.at(-1) ?? 0));
  const fastest = [...programs].sort((a, b) => Number(b.per_second) - Number(a.per_second));
  return [
    section(
      ['VALUES', 'NOW', ...moving],
      values.filter(({ spread }) => !spread),
      trend,
    ),
    section(
      ['HISTOGRAMS', 'COUNT', 'P50', 'P99', ...ifLive('PER SEC')],
      values.filter(({ spread }) => spread),
      histogram,
    ),
    section(['ATTACHED', 'STATE', ...ifLive('CPU'), 'FILES', 'SERIES', 'PID', 'COMMAND'], attached, process),
    section(['OPERATIONS', 'TOTAL', ...moving], busiest, trend),
    section(['PROGRAMS', 'PID', 'PER SEC', 'CALLS', 'OPENS', 'READ', 'WRITTEN'], fastest, program),
    section(['HOT FILES', 'OPENS', 'READ', 'WRITTEN'], files, (row) => [String(row.path), ...traffic(row)]),
    section(['LOCKS', 'KIND', 'STATE', 'ACCESS', 'PID', 'COMMAND'], locks, lock),
  ].filter(({ count }) => count > 0);
}

/** Hands out lines a round at a time, two to the first section for one to the others. */
function share(sections: Section[], room: number): number[] {
  const shown = sections.map(() => 0);
  for (let given = true; given;) {
    given = false;
    for (const index of [0, ...sections.keys()]) {
      if (room <= 0 || (shown[index] ?? 0) >= (sections[index]?.count ?? 0)) continue;
      [shown[index], room, given] = [(shown[index] ?? 0) + 1, room - 1, true];
    }
  }
  return shown;
}

function drawSection({ heading, count, line }: Section, shown: number, screen: Screen): string[] {
  const { columns, color, live } = screen;
  const from = Math.min(screen.offset, count - shown);
  const part = from > 0 && shown > 0 ? `${from + 1}-${from + shown}` : shown;
  const [title = '', ...titles] = heading;
  const lines = [
    [shown < count ? `${title} (${part} of ${count})` : title, ...titles],
    ...Array.from({ length: shown }, (_, index) => line(from + index)),
  ];
  const widths = heading.map((_, column) =>
    lines.reduce((width, cells) => Math.max(width, stringWidth(printable(cells[column] ?? ''))), column ? 7 : 0),
  );
  const others = () => widths.slice(1).reduce((sum, width) => sum + width + 2, 0);
  while (widths.length > 2 && columns - others() < NARROWEST_NAME) widths.pop();
  const nameWidth = live ? Math.max(columns - others(), 1) : (widths[0] ?? 0);
  return lines.map(([name = '', ...cells], index) => {
    const rest = widths
      .slice(1)
      .map(
        (width, column) =>
          ' '.repeat(width + 2 - stringWidth(printable(cells[column] ?? ''))) + printable(cells[column] ?? ''),
      );
    const text = fit(name, nameWidth) + rest.join('');
    const clipped = (live ? fit(text, columns) : text).trimEnd();
    return index === 0 && color ? `\x1b[1;36m${clipped}\x1b[0m` : clipped;
  });
}

export function drawScreen(sampler: TopSampler, screen: Screen): Drawing {
  const { driver, pid, uptime } = sampler.status;
  const sections = sectionsOf(sampler, screen.live);
  const gap = screen.rows >= 20 ? [''] : [];
  const shown = share(sections, screen.rows - 1 - sections.length * (1 + gap.length));
  const hidden = sections.map(({ count }, index) => count - (shown[index] ?? 0));
  const lastOffset = Math.max(0, ...hidden);
  const body = sections.flatMap((each, index) => [...gap, ...drawSection(each, shown[index] ?? 0, screen)]);
  const notes = [
    ...(sampler.folderValues?.truncated ? [`first ${MOST_FILES} files`] : []),
    ...(screen.live ? [`${lastOffset > 0 ? '↑↓ ' : ''}q quits`] : []),
  ];
  const title = [`livefs ${sampler.folder}`, driver, `pid ${pid}`, `up ${Math.round(Number(uptime))} s`, ...notes];
  const lines = [
    fit(title.join('  '), screen.columns).trimEnd(),
    ...(body.length > 0 ? body : ['', 'nothing to show']),
  ];
  return { lines: lines.slice(0, screen.rows), lastOffset, page: shown[hidden.indexOf(lastOffset)] || 1 };
}
