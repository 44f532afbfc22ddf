/** The names inside `f@line/`, `f@row/`, `f@part/` and `f@table/`. They are byte strings. */
import { quote } from '../../metrics/model.js';
import { toText } from '../../vfs/names.js';

/** Lines and rows count from 1 at the top, or from -1 at the bottom. */
export interface Range {
  readonly first: number;
  readonly last: number;
  /** A single one must be there; a range is cut to what is. */
  readonly single: boolean;
}

/** A column or a key of JSON by its name, which may be a number, or by that number. */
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
  | Part
  | { readonly kind: 'table'; readonly of: Part }
  | { readonly kind: 'time'; readonly span: string };

export class AddressError extends Error {}

const MAX_DIGITS = 15;
const PART = /^(\d+)of(\d+)$/;
const EXAMPLES = {
  line: '7, -1, 10..20, 10.., 7:3, 7:key, 1..:3 or count',
  row: '7, -1, 10..20, 10.., 7:3, 7:price, 2..:price, 2of3 or count',
};

function parseIndex(text: string, what: string): number {
  if (text.replace(/^-?0*/, '').length > MAX_DIGITS)
    throw new AddressError(`a ${what} number can have ${MAX_DIGITS} digits at most`);
  if (Number(text) === 0) throw new AddressError(`${what}s count from 1, so there is no ${what} 0`);
  return Number(text);
}

/** A path cannot hold a slash, so a name may also be written as in a URL. */
export const unescaped = (name: string): string =>
  name.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));

const parseColumn = (text: string): Column =>
  /^-?\d+$/.test(text) ? { name: text, index: parseIndex(text, 'field') } : { name: text.replace(/^=/, '') };

export function parseAddress(name: string, noun: 'line' | 'row'): Address {
  if (name === 'count') return { kind: 'count' };
  if (noun === 'row' && PART.test(name)) return parsePart(name);
  const [, from, dots, to, field] = /^(-?\d+)(?:(\.\.)(-?\d+)?)?(?::(.+))?$/s.exec(name) ?? [];
  if (from === undefined)
    throw new AddressError(`${quote(toText(name))} is not a ${noun} address: write ${EXAMPLES[noun]}`);
  const first = parseIndex(from, noun);
  const last = dots ? parseIndex(to ?? '-1', noun) : first;
  if (last < first && last < 0 === first < 0)
    throw new AddressError(`the range ends before it starts: write ${last}..${first}`);
  const range = { first, last, single: !dots };
  return field === undefined ? { kind: 'range', range } : { kind: 'field', range, column: parseColumn(field) };
}

export function parsePart(name: string): Part {
  const [, which, of] = PART.exec(name) ?? [];
  if (which === undefined || of === undefined)
    throw new AddressError(`${quote(toText(name))} is not a part: write 2of3`);
  const [part, parts] = [parseIndex(which, 'part'), parseIndex(of, 'part')];
  if (part > parts) throw new AddressError(`there is no part ${part} of ${parts}`);
  return { kind: 'part', part, parts };
}
