/** The kinds of value that options take. Each parser throws a message that says how to write one. */
import { inspect } from 'node:util';
import { parseNumber, quote } from '../metrics/model.js';
import { messageOf } from '../vfs/errors.js';
import { compileGlob } from '../vfs/globs.js';

/** A lone capital M is left out: to many programs it means months. */
const TIME_UNITS: [spellings: RegExp, ms: number][] = [
  [/^(?:ms|msecs?|milliseconds?)$/i, 1],
  [/^(?:s|secs?|seconds?)$/i, 1000],
  [/^m$/, 60_000],
  [/^(?:mins?|minutes?)$/i, 60_000],
  [/^(?:h|hrs?|hours?)$/i, 3_600_000],
  [/^(?:d|days?)$/i, 86_400_000],
  [/^(?:w|weeks?)$/i, 7 * 86_400_000],
];
const TIME_TERM = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/giy;
const SIZE = /^(?:(\d+)\s*(?:B|bytes?)?|(\d+(?:\.\d+)?|\.\d+)\s*([KMGT])(?:i?B?))$/i;
/** About the longest that a timer can be set for. */
const LONGEST_MS = 24 * 86_400_000;
const MOST_BUCKETS = 200;
const SHORTEST_PERIOD_MS = 100;

export type Duration = number | string;

/** A wrong value, and the keys that lead to it. */
export class OptionError extends Error {
  constructor(
    readonly keys: (string | number)[],
    message: string,
  ) {
    super(message);
  }
}

export interface Origin {
  /** What relative paths are relative to. */
  readonly folder: string;
  readonly fromProgram: boolean;
}

export function under<T>(key: string | number, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw new OptionError([key, ...(error instanceof OptionError ? error.keys : [])], messageOf(error));
  }
}

export const isMap = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export function listOf<T>(value: unknown, parse: (item: unknown) => T): T[] {
  return Array.isArray(value) ? value.map((item, index) => under(index, () => parse(item))) : [parse(value)];
}

const shown = (value: unknown) =>
  typeof value === 'string' ? quote(value) : inspect(value, { breakLength: Infinity, depth: 1 });

/** Empty for what is neither text nor a number. */
const asText = (value: unknown) => (typeof value === 'string' || typeof value === 'number' ? String(value) : '');

export function expected(what: string, value: unknown): never {
  throw new Error(`expected ${what}, not ${shown(value)}`);
}

/** A comma is never guessed at: 1,500 is one and a half to some, and a thousand times that to others. */
function expectedAmount(what: string, value: unknown): never {
  const hasComma = typeof value === 'string' && /\d,\d/.test(value);
  return expected(hasComma ? `${what}, with a decimal point and no comma` : what, value);
}

/** The sum of terms such as `1h 30min`, whose units must get smaller. NaN for any other text. */
function sumOfTerms(text: string): number {
  let [sum, read, previous] = [0, 0, Infinity];
  for (const [term, amount, spelling = ''] of text.matchAll(TIME_TERM)) {
    const unit = TIME_UNITS.find(([spellings]) => spellings.test(spelling))?.[1] ?? Infinity;
    if (unit >= previous) return NaN;
    [sum, read, previous] = [sum + Number(amount) * unit, read + term.length, unit];
  }
  return read > 0 && read === text.length ? sum : NaN;
}

/** A bare number is milliseconds from a program. From a person it could be anything, unless it is 0. */
function millisecondsOf(value: unknown, fromProgram: boolean): number {
  if (value === '0' || value === 0) return 0;
  return typeof value === 'number' && fromProgram ? value : sumOfTerms(typeof value === 'string' ? value.trim() : '');
}

export function parseDuration(value: unknown, fromProgram: boolean): number {
  const ms = millisecondsOf(value, fromProgram);
  return ms >= 0 && ms <= LONGEST_MS ? ms : expectedAmount('a duration like 250ms, 8s or 5m, up to 24d', value);
}

export function parsePositiveDuration(value: unknown, fromProgram: boolean): number {
  return parseDuration(value, fromProgram) || expected('a duration above 0', value);
}

/** How often something is done, or 0 for never. */
export function parsePeriod(value: unknown, fromProgram: boolean): number {
  const ms = parseDuration(value, fromProgram);
  return ms === 0 || ms >= SHORTEST_PERIOD_MS ? ms : expected(`${SHORTEST_PERIOD_MS}ms or more`, value);
}

/** A duration that no timer is set for, and so may be as long as one likes. */
export function parseAge(value: unknown, fromProgram: boolean): number {
  const ms = millisecondsOf(value, fromProgram);
  return ms > 0 && Number.isFinite(ms) ? ms : expectedAmount('a duration above 0, like 12h or 30d', value);
}

export function parseSize(value: unknown): number {
  const [, whole, amount, unit] = SIZE.exec(asText(value).trim()) ?? [];
  const bytes = Math.floor(Number(whole ?? amount) * 1024 ** (unit ? 'KMGT'.indexOf(unit.toUpperCase()) + 1 : 0));
  return bytes > 0 && Number.isSafeInteger(bytes) ? bytes : expectedAmount('a size like 4096, 64K or 4M', value);
}

export function parseCount(value: unknown): number {
  const count = typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
  return typeof count === 'number' && Number.isSafeInteger(count) && count > 0
    ? count
    : expected('a whole number above 0', value);
}

export function parseText(value: unknown, what: string): string {
  return typeof value === 'string' && value !== '' && !value.includes('\0') ? value : expected(what, value);
}

export function parseBoolean(value: unknown): boolean {
  return typeof value === 'boolean' ? value : expected('true or false', value);
}

export function parseChoice<T extends string>(value: unknown, choices: readonly T[]): T {
  return choices.find((choice) => choice === value) ?? expected(`one of ${choices.join(', ')}`, value);
}

export function parseAddress(value: unknown): { host: string; port: number } {
  const [, host, bracketed, port] = /^(?:(?:([^\s:[\]]*)|\[([\w:.%]+)\]):)?(\d{1,5})$/.exec(asText(value)) ?? [];
  if (!(Number(port) <= 65535)) expected('PORT or HOST:PORT, like 9464 or 0.0.0.0:9464', value);
  return { host: bracketed ?? (host === undefined || host === '' ? '127.0.0.1' : host), port: Number(port) };
}

/** A list, or numbers with commas between. There is always a bucket for +Inf, so that may be given last. */
export function parseBuckets(value: unknown): number[] {
  const items: unknown[] = Array.isArray(value) ? value : typeof value === 'string' ? value.split(',') : [value];
  const bounds = items.map((item) =>
    typeof item === 'number' ? item : typeof item === 'string' ? (parseNumber(item.trim()) ?? NaN) : NaN,
  );
  if (bounds.at(-1) === Infinity) bounds.pop();
  const rise = bounds.every((bound, at) => Number.isFinite(bound) && bound > (bounds[at - 1] ?? -Infinity));
  return rise && bounds.length > 0 && bounds.length <= MOST_BUCKETS
    ? bounds
    : expected(`1 to ${MOST_BUCKETS} rising numbers, like 0.1,1,10`, value);
}

export function parseGlob(value: unknown): string {
  const glob = parseText(value, 'a glob like *.log');
  compileGlob(glob);
  return glob;
}

/** `GLOB=VALUE` splits at the last `=`, since a glob may have one. */
export function splitRule(value: unknown, example: string): [glob: string, value: string] {
  const equals = typeof value === 'string' ? value.lastIndexOf('=') : -1;
  return typeof value === 'string' && equals > 0
    ? [value.slice(0, equals), value.slice(equals + 1)]
    : expected(`a rule like ${example}`, value);
}
