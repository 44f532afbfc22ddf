/** Reading what publishers write, in the forms that their tools save it. */
import { isUtf8 } from 'node:buffer';
import { MetricError, parseNumber, quote } from '../metrics/model.js';
import type { Steps } from '../metrics/steps.js';
import { eachLine } from '../metrics/text-parser.js';
import { countLines } from '../stats/log-buffer.js';

const NEWLINE = 0x0a;
const UTF8 = new TextDecoder('utf-8', { fatal: true });

export function utf16Order(bytes: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  return bytes[0] === 0xfe && bytes[1] === 0xff ? 'utf-16be' : undefined;
}

/** No character has a newline among its bytes, so the text can be halved at any line. */
function firstBadLine(bytes: Buffer): number {
  let [good, bad] = [0, bytes.length];
  while (bad - good > 1) {
    const middle = (good + bad) >> 1;
    if (isUtf8(bytes.subarray(0, bytes.lastIndexOf(NEWLINE, middle) + 1))) good = middle;
    else bad = middle;
  }
  return countLines(bytes.subarray(0, bad)) + 1;
}

/** Text with no byte-order mark. Its line endings stay, since replacing millions of them cannot be done in slices. */
export function decode(bytes: Buffer): string {
  try {
    const order = utf16Order(bytes);
    return (order ? new TextDecoder(order, { fatal: true }) : UTF8).decode(bytes);
  } catch {
    const line = utf16Order(bytes) ? 1 : firstBadLine(bytes);
    throw new MetricError(line, 'the text is neither UTF-8 nor UTF-16 with a byte-order mark; save it as UTF-8');
  }
}

/** The same with LF for every line ending. */
export function decodeText(bytes: Buffer): string {
  const text = decode(bytes);
  return text.includes('\n') ? text.replaceAll('\r\n', '\n') : text.replaceAll('\r', '\n');
}

/** A comma is never guessed at: 1,234 is a thousand to some, and about one to others. */
export function readNumber(text: string, line = 1): number {
  const trimmed = text.trim();
  const value = parseNumber(trimmed);
  if (value !== undefined) return value;
  const hint = /^[+-]?[\d.]*,[\d.,]+$/.test(trimmed)
    ? 'write it with a decimal point and no separators, like 1234.5'
    : 'write one like 21.5';
  throw new MetricError(line, `${quote(trimmed)} is not a number: ${hint}`);
}

export function eachNumber(bytes: Buffer, visit: (value: number, text: string, line: number) => void): Steps<void> {
  return eachLine(decode(bytes), (text, line) => visit(readNumber(text, line), text, line));
}

/** Fifteen digits is all that a float is sure of, and makes 0.1 + 0.2 come to 0.3. */
export const formatSum = (sum: number): number => (Number.isInteger(sum) ? sum : Number(sum.toPrecision(15)));
