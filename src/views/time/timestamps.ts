/** Reading the time of a log's line. */
import { findMember } from '../text/json.js';
import { startOfHour } from './clock.js';

const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');
const MONTH = `(${MONTHS.join('|')})`;
const CLOCK = String.raw`(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?`;
const ZONE = String.raw`(?: ?([AP]M)\b)?(Z| ?(?:UTC|GMT)(?![+-])| ?(?:UTC|GMT)?[+-]\d\d:?\d\d|[+-]\d\d)?(?!\d)`;
/** Text has its time within this many characters. The common log format puts an address and a user first. */
const NEAR_START = 200;
const TIMES_LEARNT = 40;
/** A file's last line can seem this much later than the file, with its writer in another zone. */
const CLOCK_SLACK = 2 * 86_400_000;

/** Each gives the groups of a date, in its `order`, and then those of CLOCK and ZONE. */
const FORMATS = [
  // ISO 8601, and what Python, Java, Go and nginx's error log make of it.
  { order: 'ymd', source: String.raw`(\d{4})[-/](\d\d)[-/](\d\d)[T _]${CLOCK}${ZONE}` },
  { order: 'ymd', source: String.raw`(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d(?:[.,]\d+)?)${ZONE}` },
  // The common log format, and those of Tomcat and Redis.
  { order: 'dmy', source: String.raw`(\d\d?)[-/ ]${MONTH}[-/ ](\d{4})[: ]${CLOCK}${ZONE}` },
  // java.util.logging.
  { order: 'mdy', source: String.raw`${MONTH} (\d\d?),? (\d{4}),? ${CLOCK}${ZONE}` },
  // Syslog has no year. Apache's error log and `date` put one after the time.
  {
    order: 'mdy',
    source: String.raw`(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun) )?${MONTH} {1,2}(\d\d?)(?:(?= [\d:.]+ (?:[A-Z]{3,4} )?(20\d\d)\b(?![-/:.]\d)))? ${CLOCK}${ZONE}`,
  },
].map(({ order, source }) => ({
  pattern: new RegExp(`(?<!\\d)${source}`),
  places: ['y', 'm', 'd'].map((part) => order.indexOf(part) + 1) as [number, number, number],
}));

/** What may stand before a time that leads its line: a colour, a bracket, syslog's priority and version. */
// eslint-disable-next-line no-control-regex -- colours start with ESC
const LEADING = /^(?:\x1b\[[\d;]*m|\0+|<\d+>(?:1 )?|[["(])*$/;
const TIME_KEYS = new Set(
  `time timestamp @timestamp ts t @t date datetime asctime time_local time_iso8601 eventTime Time Timestamp
  __REALTIME_TIMESTAMP`
    .split(/\s+/)
    .map((key) => `"${key}"`),
);

/** In seconds, or in thousandths or less, as its size says. A small number is a duration. */
function epochTime(count: number): number | undefined {
  if (!(count >= 1e8 && count < 1e20)) return undefined;
  return count < 1e11 ? Math.round(count * 1e6) / 1e3 : count / (count < 1e14 ? 1 : count < 1e17 ? 1e3 : 1e6);
}

function offsetOf(zone: string): number {
  const [, sign, hours = 0, minutes = 0] = zone === 'Z' ? [] : (/([+-])(\d\d):?(\d\d)?/.exec(zone) ?? []);
  return (sign === '-' ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
}

export class Timestamps {
  /**
   * Whether a time counts after other text, as in `INFO 2026-05-01 10:05:00`. Where most lines lead with theirs, such a
   * time is part of a message.
   */
  private anywhere = true;
  private readonly lastYear: number;

  /** `modified` is when the file was last written, which tells the year of a time that has none. */
  constructor(private readonly modified: number) {
    this.lastYear = new Date(modified + CLOCK_SLACK).getFullYear();
  }

  /** Looks at lines until enough have a time, and says whether any has. */
  learn(lines: string[]): boolean {
    let [timed, leading] = [0, 0];
    for (const line of lines) {
      if (this.of(line, false) !== undefined) leading++;
      else if (this.of(line, true) === undefined) continue;
      if (++timed === TIMES_LEARNT) break;
    }
    this.anywhere = leading * 4 < timed;
    return timed > 0;
  }

  /** In milliseconds since 1970. A line that is indented goes on from the one before. */
  of(line: string, anywhere = this.anywhere): number | undefined {
    if (line.startsWith('{'))
      return findMember(line, (key, value) => (TIME_KEYS.has(key) ? this.ofField(value) : undefined));
    return line.startsWith(' ') || line.startsWith('\t') ? undefined : this.within(line, anywhere);
  }

  private ofField(value: string): number | undefined {
    return epochTime(Number(value.startsWith('"') ? value.slice(1, -1) : value)) ?? this.within(value, true);
  }

  /** The first time in a text. */
  private within(text: string, anywhere: boolean): number | undefined {
    const start = text.slice(0, NEAR_START);
    let first: [RegExpExecArray, [number, number, number]] | undefined;
    for (const { pattern, places } of FORMATS) {
      const found = pattern.exec(first ? start.slice(0, first[0].index) : start);
      if (found) first = [found, places];
      if (found && found.index <= 1) break;
    }
    if (!first || (!anywhere && first[0].index > 0 && !LEADING.test(start.slice(0, first[0].index)))) return undefined;
    const time = this.timeOf(...first);
    return Number.isNaN(time) ? undefined : time;
  }

  private timeOf(found: RegExpExecArray, [y, m, d]: [number, number, number]): number {
    const [year, month = '', hours, minutes, seconds = '0', half, zone] = [
      found[y],
      found[m],
      found[4],
      found[5],
      found[6],
      found[7],
      found[8],
    ];
    const hour = half ? (Number(hours) % 12) + (half === 'PM' ? 12 : 0) : Number(hours);
    const rest =
      Number(minutes) * 60_000 +
      Math.round(Number(seconds.replace(',', '.')) * 1e6) / 1e3 -
      (zone ? offsetOf(zone) : 0);
    const inYear = (each: number) =>
      startOfHour(each, Number(month) || MONTHS.indexOf(month) + 1, Number(found[d]), hour, zone !== undefined) + rest;
    if (year) return inYear(Number(year));
    const time = inYear(this.lastYear);
    return time <= this.modified + CLOCK_SLACK ? time : inYear(this.lastYear - 1);
  }
}
