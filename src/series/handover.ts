/**
 * A copy of the past for the next server, in a file of memory that the keeper holds. It is a ring of JSON records, each
 * of which stands alone, so one that was half overwritten or half written is all that is lost.
 */
import fs from 'node:fs';
import { promisify } from 'node:util';
import { due, sliced, type Steps } from '../metrics/steps.js';
import { attempt } from '../vfs/errors.js';
import type { Past, Sample } from './past.js';

/** JSON has no such character. A later format must take another. */
const SEPARATOR = '\x1e';
/** Writing a larger sample would hold up the mount. */
const MOST_VALUES = 20_000;

/** JSON has no infinities and no NaN, so those are strings. */
type Numbers = readonly (number | string)[];
type SampleRecord = readonly [
  name: string,
  publisher: string,
  facts: Omit<Sample, 'shape' | 'values'>,
  shape: Omit<Sample['shape'], 'bounds'>,
  bounds: readonly (Numbers | null)[],
  values: Numbers,
];

const spelled = (numbers: readonly number[]) => numbers.map((each) => (Number.isFinite(each) ? each : String(each)));

export function copyPastTo(past: Past, fd: number): void {
  let [position, lapBegan] = [0, Date.now()];
  past.added = (name, publisher, { at, until, owner, shape: { type, labels, bounds }, values }) => {
    if (values.length > MOST_VALUES) return;
    const spreads = bounds.map((each) => (each ? spelled(each) : null));
    const record: SampleRecord = [name, publisher, { at, until, owner }, { type, labels }, spreads, spelled(values)];
    const bytes = Buffer.from(SEPARATOR + JSON.stringify(record) + SEPARATOR);
    if (position + bytes.length > past.mostBytes || Date.now() - lapBegan > past.keptMs) {
      attempt(() => fs.ftruncateSync(fd, position));
      [position, lapBegan] = [0, Date.now()];
    }
    position += attempt(() => fs.writeSync(fd, bytes, 0, bytes.length, position)) ?? 0;
  };
}

function* restoring(past: Past, bytes: Buffer): Steps<void> {
  const records: SampleRecord[] = [];
  for (let at = 0, end; (end = bytes.indexOf(SEPARATOR, at)) >= 0; at = end + 1) {
    const record = end > at ? attempt(() => JSON.parse(bytes.toString('utf8', at, end)) as SampleRecord) : undefined;
    if (Array.isArray(record) && typeof record[1] === 'string' && Array.isArray(record[5])) records.push(record);
    if (due(1 + ((end - at) >> 6))) yield;
  }
  for (const [name, publisher, facts, shape, spreads, values] of records.sort((a, b) => a[2].at - b[2].at)) {
    const bounds = spreads.map((each) => each?.map(Number));
    if (facts.until >= Date.now() - past.keptMs)
      past.add(name, publisher, { ...facts, shape: { ...shape, bounds }, values: values.map(Number) });
    if (due(4 + values.length)) yield;
  }
}

/** The mount answers meanwhile. */
export async function restorePast(past: Past, fd: number): Promise<void> {
  try {
    const bytes = Buffer.alloc(fs.fstatSync(fd).size);
    await promisify(fs.read)(fd, bytes, 0, bytes.length, 0);
    await sliced(restoring(past, bytes));
  } finally {
    fs.closeSync(fd);
  }
}
