/** What must be settled about the paths on a command line before it is parsed. */
import { isUtf8 } from 'node:buffer';
import fs from 'node:fs';
import { attempt } from '../sys/errors.js';

/** Node turns bytes that are not UTF-8 into U+FFFD. Here each is a lone surrogate from this one on, which no text has. */
const ESCAPES = 0xdc00;

/** Call it before the process's title is set, which overwrites the arguments. */
export function restoreBytes(words: string[]): string[] {
  if (!words.some((word) => word.includes('\ufffd'))) return words;
  const raw = attempt(() =>
    fs
      .readFileSync('/proc/self/cmdline', 'latin1')
      .split('\0')
      .slice(-words.length - 1),
  );
  const escape = (byte: string) => String.fromCharCode(ESCAPES + byte.charCodeAt(0));
  return words.map((word, at) => {
    const name = raw?.[at] ?? '';
    return isUtf8(Buffer.from(name, 'latin1')) ? word : name.replace(/[\x80-\xff]/g, escape);
  });
}

/** The working folder, if that has been deleted. */
export let lostFolder: string | undefined;

/** The shell may be standing in the folder that is to come back, and the parser cannot start there. */
export function leaveLostFolder(): void {
  if (attempt(() => process.cwd()) !== undefined) return;
  lostFolder = Buffer.from(process.env.PWD ?? '/').toString('latin1');
  process.chdir('/');
}

/** Gives a byte string. */
export function nameOfArgument(word: string): string {
  if (!/\p{Surrogate}/u.test(word)) return Buffer.from(word).toString('latin1');
  return word.replace(/\p{Surrogate}/gu, (escape) => String.fromCharCode(escape.charCodeAt(0) - ESCAPES));
}
