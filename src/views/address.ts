/** The names inside `f@line/` and `f@part/`. */
import { quote } from '../metrics/model.js';

/** Lines count from 1 at the top, or from -1 at the bottom. */
export interface Lines {
  readonly first: number;
  readonly last: number;
  /** A single line must be there; a range is cut to what is. */
  readonly single: boolean;
}

export type LineAddress =
  { kind: 'count' } | { kind: 'lines'; lines: Lines } | { kind: 'field'; lines: Lines; field: number };

export class AddressError extends Error {}

const MAX_DIGITS = 15;

function parseIndex(text: string, what: string): number {
  if (text.replace(/^-?0*/, '').length > MAX_DIGITS)
    throw new AddressError(`a ${what} number can have ${MAX_DIGITS} digits at most`);
  if (Number(text) === 0) throw new AddressError(`${what}s count from 1, so there is no ${what} 0`);
  return Number(text);
}

export function parseLineAddress(name: string): LineAddress {
  if (name === 'count') return { kind: 'count' };
  const [, from, dots, to, field] = /^(-?\d+)(?:(\.\.)(-?\d+)?|:(-?\d+))?$/.exec(name) ?? [];
  if (from === undefined)
    throw new AddressError(`${quote(name)} is not a line address: write 7, -1, 10..20, 10.., 7:3 or count`);
  const first = parseIndex(from, 'line');
  const last = dots ? parseIndex(to ?? '-1', 'line') : first;
  if (last < first && last < 0 === first < 0)
    throw new AddressError(`the range ends before it starts: write ${last}..${first}`);
  const lines = { first, last, single: !dots };
  return field === undefined ? { kind: 'lines', lines } : { kind: 'field', lines, field: parseIndex(field, 'field') };
}

export function parsePartAddress(name: string): { part: number; parts: number } {
  const [, which, of] = /^(\d+)of(\d+)$/.exec(name) ?? [];
  if (which === undefined || of === undefined) throw new AddressError(`${quote(name)} is not a part: write 2of3`);
  const [part, parts] = [parseIndex(which, 'part'), parseIndex(of, 'part')];
  if (part > parts) throw new AddressError(`there is no part ${part} of ${parts}`);
  return { part, parts };
}
