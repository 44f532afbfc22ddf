/** Picking values out of a line of JSON as they are written: parsing would round an id of 19 digits. */
import { toName, toText } from '../../vfs/names.js';

const [QUOTE, BACKSLASH, COMMA, COLON] = [0x22, 0x5c, 0x2c, 0x3a];
const opens = (code: number) => code === 0x7b || code === 0x5b;
const closes = (code: number) => code === 0x7d || code === 0x5d;

/** Where the string that opens at `at` is closed. */
function closingQuote(json: string, at: number): number {
  for (;;) {
    if ((at = json.indexOf('"', at + 1)) < 0) return json.length;
    let escapes = 0;
    while (json.charCodeAt(at - escapes - 1) === BACKSLASH) escapes++;
    if (escapes % 2 === 0) return at;
  }
}

/** `trim` would also take the byte 0xA0. */
const trimmed = (json: string, from: number, to: number) => {
  while (from < to && json.charCodeAt(from) <= 0x20) from++;
  while (to > from && json.charCodeAt(to - 1) <= 0x20) to--;
  return json.slice(from, to);
};

/**
 * Shows `look` each member of an object, or each element of an array, until it finds something. Keys come with their
 * quotes, and an element's is its index. It checks nothing, so it also reads the start of a line that was cut short.
 */
export function findMember<T>(json: string, look: (key: string, value: string) => T | undefined): T | undefined {
  for (let at = 0, depth = 0, start = 0, colon = 0, index = 0; at < json.length; at++) {
    const code = json.charCodeAt(at);
    if (code === QUOTE) at = closingQuote(json, at);
    else if (opens(code) && ++depth === 1) start = at + 1;
    else if (code === COLON && depth === 1) colon = at;
    else if (closes(code) ? --depth === 0 : code === COMMA && depth === 1) {
      const value = trimmed(json, Math.max(start, colon + 1), at);
      const found = value ? look(colon > start ? trimmed(json, start, colon) : `"${index++}"`, value) : undefined;
      if (found !== undefined || depth === 0) return found;
      start = at + 1;
    }
  }
  return undefined;
}

/** A string loses its quotes and escapes, and anything else stays as it is. Both sides are byte strings. */
function bare(value: string): string {
  if (!value.startsWith('"')) return value;
  const text = value.includes('\\') ? parsed(toText(value)) : undefined;
  return typeof text === 'string' ? toName(text) : value.slice(1, -1);
}

/** Keys may have dots of their own, as `log.level` has. Of two with one name the last counts, as in any parser. */
function valueAt(json: string, path: string): string | undefined {
  let exact: string | undefined;
  let nested: string | undefined;
  findMember(json, (quoted, value) => {
    const key = bare(quoted);
    if (key === path) exact = value;
    else if (path[key.length] === '.' && path.startsWith(key) && opens(value.charCodeAt(0)))
      nested = valueAt(value, path.slice(key.length + 1)) ?? nested;
    return undefined;
  });
  return exact ?? nested;
}

function parsed(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

/** An object need only look like one: loggers write NaN, and people a comma too many. Text can start with `[` too. */
export const isJson = (line: string): boolean =>
  (/^\s*\{\s*["}]/.test(line) && /\},?$/.test(line.trimEnd())) || (/^\s*\[/.test(line) && parsed(line) !== undefined);

/** The field that the first of `paths` leads to, in a line that `isJson`. */
export function jsonField(line: string, paths: string[]): string | undefined {
  for (const path of paths) {
    const value = valueAt(line, path);
    if (value !== undefined) return bare(value);
  }
  return undefined;
}
