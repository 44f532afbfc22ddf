/** From a calendar's dates to milliseconds since 1970. A time with no zone is in the server's. */
import type * as Luxon from 'luxon';
import { createRequire } from 'node:module';

const MOST_KEPT = 1000;
const hours = new Map<number, number>();
let loaded: typeof Luxon | undefined;

export function luxon(): typeof Luxon {
  if (loaded) return loaded;
  loaded = createRequire(import.meta.url)('luxon') as typeof Luxon;
  // Otherwise it asks for the system's, which loads megabytes of locale data.
  loaded.Settings.defaultLocale = 'en-US';
  return loaded;
}

/** When an hour starts, or NaN if there is no such date. The lines of a log ask for the same few again and again. */
export function startOfHour(year: number, month: number, day: number, hour: number, isUtc: boolean): number {
  const key = (((year * 100 + month) * 100 + day) * 100 + hour) * 2 + Number(isUtc);
  let start = hours.get(key);
  if (start === undefined) {
    if (hours.size === MOST_KEPT) hours.clear();
    const options = { zone: isUtc ? 'utc' : 'system' };
    hours.set(key, (start = luxon().DateTime.fromObject({ year, month, day, hour }, options).toMillis()));
  }
  return start;
}
