/** The names inside `f@time/`. */
import { quote } from '../../metrics/model.js';
import { toText } from '../../vfs/names.js';
import { AddressError } from '../read/address.js';
import { luxon } from './clock.js';

/** From `start` up to `end`, in milliseconds since 1970. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

const EXAMPLES = '2026-05-01T10:05Z..2026-05-01T10:07Z, 2026-05-01, 10:05..10:07 or -10m..';
const UNITS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const AGO = /^-(?:\d{1,9}[smhdw])+$/;
const DATE = /^\d{4}-\d\d(-\d\d)?$/;
const TIME = /^(?:(\d{4}-\d\d-\d\d)[T _])?(\d\d(:\d\d(:\d\d(?:[.,](\d+))?)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?$/i;

/** All the time that a text names: `10:05` is a minute, and `2026-05-01` a day. It is on `day` if it has no date. */
function spanOf(text: string, now: number, day?: string): Span {
  if (text === 'now' || AGO.test(text)) {
    const ago = [...text.matchAll(/(\d+)(.)/g)].reduce(
      (sum, [, n, unit]) => sum + Number(n) * (UNITS[unit ?? ''] ?? 0),
      0,
    );
    return { start: now - ago, end: now - ago + 1 };
  }
  const { DateTime } = luxon();
  const [whole, date = day, time, minutes, seconds, fraction, zone = ''] = TIME.exec(text) ?? [];
  if (!DATE.test(text) && (!whole || (!minutes && !text.includes('-'))))
    throw new AddressError(`${quote(toText(text))} is not a time: write ${EXAMPLES}`);
  const iso = time ? `${date ? `${date}T` : ''}${time}${zone.toUpperCase()}` : text;
  let start = DateTime.fromISO(iso, { setZone: true });
  if (!start.isValid) throw new AddressError(`there is no such time as ${quote(text)}`);
  if (time && !date) {
    const { year, month, day } = DateTime.fromMillis(now, { zone: start.zone });
    start = start.set({ year, month, day });
  }
  const milliseconds = fraction
    ? 10 ** Math.max(3 - fraction.length, 0)
    : seconds
      ? 1000
      : minutes
        ? 60_000
        : 3_600_000;
  const end = time ? start.plus(milliseconds) : start.plus(DATE.exec(text)?.[1] ? { days: 1 } : { months: 1 });
  return { start: start.toMillis(), end: end.toMillis() };
}

/** Both ends belong to it, as in a range of lines. */
export function parseSpan(name: string, now: number): Span {
  const [first = '', last = first, ...more] = name.split('..');
  if (more.length > 0) throw new AddressError(`${quote(toText(name))} is not a span of time: write ${EXAMPLES}`);
  if (!name.includes('..') && (AGO.test(name) || name === 'now'))
    throw new AddressError(`${name} is an instant; for the lines since then, write ${name}..`);
  // An end with no date, as in 2026-05-01T10:05Z..10:07, has the start's, and its zone unless it has its own.
  const [, day, , , , , zone = ''] = TIME.exec(first) ?? [];
  const inherits = /^\d\d:[\d:.,]+$/.test(last);
  const start = first === '' ? -Infinity : spanOf(first, now).start;
  const end = last === '' ? Infinity : spanOf(inherits ? last + zone : last, now, day).end;
  if (end <= start) throw new AddressError('the span ends before it starts');
  return { start, end };
}
