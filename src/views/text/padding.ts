/** The NULs around a log's text: room that its writer has reserved, or what copytruncate leaves before it. */
import { copyOf, Pace, type Bytes } from './bytes.js';
import { FIRST_STEP, SCAN_BLOCK } from './scanner.js';

let zeros: Buffer | undefined;
const isAllNul = (bytes: Buffer) => bytes.equals((zeros ??= Buffer.alloc(SCAN_BLOCK)).subarray(0, bytes.length));

/** The length of up to a block of bytes without the NULs at their end, in whole code units. */
export function unpaddedLength(bytes: Buffer, unit: number): number {
  if (bytes.at(-1) !== 0) return bytes.length;
  const length = isAllNul(bytes) ? 0 : bytes.findLastIndex((byte) => byte !== 0) + 1;
  return Math.min(Math.ceil(length / unit) * unit, bytes.length);
}

/** Where the first character other than NUL is between two offsets, or else `end`. */
export async function textStart(file: Bytes, start: number, end: number, unit: number, pace = new Pace()) {
  for (let step = FIRST_STEP; start < end; step = SCAN_BLOCK) {
    const bytes = await copyOf(file, start, Math.min(step, end - start));
    if (!isAllNul(bytes)) return start + (bytes.findIndex((byte) => byte !== 0) & -unit);
    start = (await file.dataFrom?.(start + step)) ?? start + step;
    await pace.step();
  }
  return end;
}

/** The offset past the last character other than NUL between two offsets, or else `start`. */
export async function textEnd(file: Bytes, start: number, end: number, unit: number, pace = new Pace()) {
  for (let step = FIRST_STEP; end > start; step = SCAN_BLOCK) {
    const from = end - step > start ? end - step - ((end - step - start) % unit) + unit : start;
    const length = unpaddedLength(await copyOf(file, from, end - from), unit);
    if (length > 0) return from + length;
    end = step === FIRST_STEP ? await dataEnd(file, start, from) : from;
    await pace.step();
  }
  return start;
}

/** A little past where the hole at the end of a sparse file starts. */
async function dataEnd(file: Bytes, start: number, end: number): Promise<number> {
  const size = end;
  while (file.dataFrom && end - start > SCAN_BLOCK) {
    const middle = start + Math.floor((end - start) / 4) * 2;
    if ((await file.dataFrom(middle)) < size) start = middle;
    else end = middle;
  }
  return end;
}
