/** `f.csv@table/2of3`: a part that can be loaded alone. */
import type { Part } from '../read/address.js';
import { joined, raw, type Content } from '../read/content.js';
import type { Rows } from './rows.js';

/** It starts as the file does, up to the end of the header, so that whatever reads the file reads the part. */
export async function partWithHeader(rows: Rows, { part, parts }: Part): Promise<Content> {
  const { text, dialect } = rows;
  const { end: top } = (await rows.find({ first: 1, last: dialect.topRows, single: false })) ?? { end: 0 };
  const { start, end } = await rows.part(part, parts);
  return joined([
    raw(text, { start: 0, end: top }),
    raw(text, { start: Math.max(start, top), end: Math.max(end, top) }),
  ]);
}
