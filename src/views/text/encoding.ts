/** Telling UTF-16 and UTF-32 from plain bytes where no byte-order mark says so. Both always have NULs in them. */
import { isUtf8 } from 'node:buffer';

export type Utf16 = 'utf-16le' | 'utf-16be';

/** So many line endings in step with the units are no accident. */
const ENOUGH_ENDINGS = 8;

/** The control codes that text does not have. Logs do have BEL, BS and ESC, and DOS ends files with SUB. */
export function isOddControl(code: number): boolean {
  return code < 0x07 || (code > 0x0d && code < 0x20 && code !== 0x1a && code !== 0x1b);
}

/** Without the run of NULs that copytruncate leaves at the start of a log. */
export function withoutLeadingNuls(sample: Buffer, unit: number): Buffer {
  const first = sample.findIndex((byte) => byte !== 0);
  return sample.subarray(first < 0 ? sample.length : first - (first % unit));
}

function readAs(order: Utf16, sample: Buffer) {
  const tally = { order, units: sample.length >> 1, latin: 0, endings: 0, faults: 0 };
  let inPair = false;
  for (let at = 0; at + 2 <= sample.length; at += 2) {
    const unit = order === 'utf-16le' ? sample.readUInt16LE(at) : sample.readUInt16BE(at);
    if (isOddControl(unit) || inPair !== ((unit & 0xfc00) === 0xdc00)) tally.faults++;
    else if (unit < 0x100) tally.latin++;
    if (unit === 0x0a || unit === 0x0d) tally.endings++;
    inPair = (unit & 0xfc00) === 0xd800;
  }
  return tally;
}

/** Whether the start of a file is UTF-16. It is not `sure` where bytes with a stray NUL would look the same. */
export function utf16WithoutMark(head: Buffer): { order: Utf16; sure: boolean } | undefined {
  if (!head.includes(0)) return undefined;
  const sample = withoutLeadingNuls(head, 2);
  const [little, big] = [readAs('utf-16le', sample), readAs('utf-16be', sample)];
  const { order, units, latin, endings, faults } = little.latin >= big.latin ? little : big;
  // Single letters with NULs between them, and then an LF that is half a unit.
  if (endings === 0 && sample.length % 2 === 1) return undefined;
  const mostlyLatin = latin * 2 > units && units >= (endings > 0 ? 2 : 4);
  if (faults * 100 > units) return mostlyLatin && endings > 0 ? { order, sure: false } : undefined;
  if (mostlyLatin) return { order, sure: true };

  // Other scripts leave few NULs, so it is their line endings and spaces that must be in step.
  const outOfStep = Math.min(little.latin, big.latin);
  if (latin === 0 || (endings === 0 && latin < ENOUGH_ENDINGS)) return undefined;
  const likeBytes = isUtf8(sample) && !sample.some((byte) => byte !== 0 && isOddControl(byte));
  if (latin >= (likeBytes ? ENOUGH_ENDINGS : 3) && latin > outOfStep * 3 && endings > 0) return { order, sure: true };
  const looseEndings = sample.filter((byte) => byte === 0x0a || byte === 0x0d).length - endings;
  return sample.length % 2 === 0 && (!likeBytes || looseEndings === 0) && looseEndings * 32 <= units
    ? { order, sure: false }
    : undefined;
}

export function isUtf32(head: Buffer): boolean {
  if (head.length < 4 || !head.includes(0)) return false;
  return [head.readUInt32LE.bind(head), head.readUInt32BE.bind(head)].some((unitAt) => {
    if (unitAt(0) === 0xfeff) return true;
    for (let at = 0; at + 4 <= head.length; at += 4)
      if (unitAt(at) > 0x10ffff || isOddControl(unitAt(at))) return false;
    return head.length >= 8;
  });
}
