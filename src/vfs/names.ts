/**
 * File names are bytes, and need not be UTF-8. Inside livefs they are held as byte strings: one
 * character for each byte. These functions cross between those and text.
 */
import { isUtf8 } from 'node:buffer';

const NOT_ASCII = /[\u0080-\uffff]/;

export function toName(text: string): string {
  return NOT_ASCII.test(text) ? Buffer.from(text).toString('latin1') : text;
}

/** Bytes that are not UTF-8 become U+FFFD. */
export function toText(name: string): string {
  return NOT_ASCII.test(name) ? Buffer.from(name, 'latin1').toString() : name;
}

export function isText(name: string): boolean {
  return !NOT_ASCII.test(name) || isUtf8(Buffer.from(name, 'latin1'));
}

export function escapeCharacter(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  return code < 0x100 ? `\\x${code.toString(16).padStart(2, '0')}` : `\\u{${code.toString(16)}}`;
}

/** Text for a name, different for every name: bytes that are not UTF-8 are spelled `\xe9`. */
export function spell(name: string): string {
  const unambiguous = name.replaceAll('\\', '\\\\');
  return isText(name) ? toText(unambiguous) : unambiguous.replace(/[\x80-\xff]/g, escapeCharacter);
}

/** Makes text safe for a terminal or a line of a log. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escapeCharacter);
}

/** The same for JSON, which keeps its meaning. JSON.stringify has already escaped what lies below a space. */
export function printableJson(json: string): string {
  return json.replace(
    /[\x7f-\x9f\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function joinPath(folder: string, name: string): string {
  return folder === '' ? name : `${folder}/${name}`;
}

/** Splits a path into its folder ('' at the top) and its last name. */
export function splitPath(path: string): [folder: string, name: string] {
  const slash = path.lastIndexOf('/');
  return [path.slice(0, Math.max(slash, 0)), path.slice(slash + 1)];
}
