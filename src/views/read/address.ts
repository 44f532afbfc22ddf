/** The names inside `f@line/`, `f@row/` and `f@part/`. They are byte strings. */
import { quote } from '../../metrics/model.js';
import { toText } from '../../vfs/names.js';

/** Lines and rows count from 1 at the top, or from -1 at the bottom. */
export interface Range {
  readonly first: number;
  readonly last: number;
  /** A single one must be there; a range is cut to what is. */
  readonly single: boolean;
}

/** A column by its name, which may be a number, or by that number. */
export interface Column {
  readonly name: string;
  readonly index?: number;
}

export interface Part {
  readonly kind: 'part';
  readonly part: number;
  readonly parts: number;
}

export type Address =
  | { readonly kind: 'count' }
  | { readonly kind: 'range'; readonly range: Range }
  | { readonly kind: 'field'; readonly range: Range; readonly column: Column }
  | Part;

export class AddressError extends Error {}

const MAX_DIGITS = 15;
const PART = /^(\d+)of(\d+)$/;
const EXAMPLES = { line: '7, -1, 10..20, 10.., 7:3 or count', row: '7, -1, 10..20, 10.., 7:3, 7:price, 2of3 or count' };

function parseIndex(text: string, what: string): number {
  if (text.replace(/^-?0*/, '').length > MAX_DIGITS)
    throw new AddressError(`a ${what} number can have ${MAX_DIGITS} digits at most`);
  if (Number(text) === 0) throw new AddressError(`${what}s count from 1, so there is no ${what} 0`);
  return Number(text);
}

function parseColumn(text: string, noun: 'line' | 'row'): Column {
  if (/^-?\d+$/.test(text)) return { name: text, index: parseIndex(text, 'field') };
  if (noun === 'line')
    throw new AddressError(`${quote(toText(text))} is not a field number; columns have names in @row`);
  return { name: text.replace(/^=/, '') };
}

export function parseAddress(name: string, noun: 'line' | 'row'): Address {
  if (name === 'count') return { kind: 'count' };
  if (noun === 'row' && PART.test(name)) return parsePart(name);
  const [, from, dots, to, field] = /^(-?\d+)(?:(\.\.)(-?\d+)?|:(.+))?$/s.exec(name) ?? [];
  if (from === undefined)
    throw new AddressError(`${quote(toText(name))} is not a ${noun} address: write ${EXAMPLES[noun]}`);
  const first = parseIndex(from, noun);
  const last = dots ? parseIndex(to ?? '-1', noun) : first;
  if (last < first && last < 0 === first < 0)
    throw new AddressError(`the range ends before it starts: write ${last}..${first}`);
  const range = { first, last, single: !dots };
  return field === undefined ? { kind: 'range', range } : { kind: 'field', range, column: parseColumn(field, noun) };
}

export function parsePart(name: string): Part {
  const [, which, of] = PART.exec(name) ?? [];
  if (which === undefined || of === undefined)
    throw new AddressError(`${quote(toText(name))} is not a part: write 2of3`);
  const [part, parts] = [parseIndex(which, 'part'), parseIndex(of, 'part')];
  if (part > parts) throw new AddressError(`there is no part ${part} of ${parts}`);
  return { kind: 'part', part, parts };
}
