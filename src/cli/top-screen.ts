/** Laying out `livefs top` for a terminal of any size. */
import stringWidth from 'string-width';
import type { Row } from '../stats/format.js';
import { printable } from '../vfs/names.js';
import type { TopSampler, Trend } from './top-sampler.js';

export interface Screen {
  readonly columns: number;
  readonly rows: number;
  readonly color: boolean;
  /** A single snapshot has no rates and no trends. */
  readonly live: boolean;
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

function number(value: number): string {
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

function sectionsOf({ values, attached, ops, files, locks }: TopSampler, live: boolean): Section[] {
  const rate = ({ rising, points }: Trend) => (rising && points.length > 0 ? (points.at(-1) ?? 0).toFixed(1) : '');
  const trend = (each: Trend) => [each.name, number(each.value), ...(live ? [rate(each), sparkline(each.points)] : [])];
  const moving = live ? ['PER SEC', 'TREND'] : [];
  const busiest = [...ops].sort((a, b) => (b.points.at(-1) ?? 0) - (a.points.at(-1) ?? 0));
  const lock = ({ path, kind, state, access, pid, command }: Row) =>
    [path, kind, state, access, pid, command].map(String);
  const program = ({ name, instance, state, files, series, pid, command }: Row) =>
    [instance === null ? name : `${name}/${instance}`, state, files, series, pid, command].map(String);
  return [
    section(['VALUES', 'NOW', ...moving], values, trend),
    ...(attached.length > 0
      ? [section(['ATTACHED', 'STATE', 'FILES', 'SERIES', 'PID', 'COMMAND'], attached, program)]
      : []),
    section(['OPERATIONS', 'TOTAL', ...moving], busiest, trend),
    section(['HOT FILES', 'OPENS', 'READ', 'WRITTEN'], files, ({ path, opens, read, written }) => [
      String(path),
      String(opens),
      bytes(Number(read)),
      bytes(Number(written)),
    ]),
    section(['LOCKS', 'KIND', 'STATE', 'ACCESS', 'PID', 'COMMAND'], locks, lock),
  ];
}

/** Hands out lines a round at a time, two to the values for one to the others. */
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

function drawSection({ heading, count, line }: Section, shown: number, { columns, color, live }: Screen): string[] {
  const [title = '', ...titles] = heading;
  const lines = [
    [shown < count ? `${title} (${shown} of ${count})` : title, ...titles],
    ...Array.from({ length: shown }, (_, index) => line(index)),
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

export function drawScreen(sampler: TopSampler, screen: Screen): string[] {
  const { mountpoint, driver, pid, uptime } = sampler.status;
  const title = `livefs ${mountpoint}  ${driver}  pid ${pid}  up ${Math.round(Number(uptime))} s${screen.live ? '  q quits' : ''}`;
  const sections = sectionsOf(sampler, screen.live);
  const gap = screen.rows >= 20 ? [''] : [];
  const shown = share(sections, screen.rows - 1 - sections.length * (1 + gap.length));
  const body = sections.flatMap((each, index) => [...gap, ...drawSection(each, shown[index] ?? 0, screen)]);
  return [fit(title, screen.columns).trimEnd(), ...body].slice(0, screen.rows);
}
