/** From an address to what its view gives. */
import { fail, Refusal } from '../../vfs/errors.js';
import { after, recovering } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';
import { Ambiguity } from '../table/csv.js';
import { partWithHeader } from '../table/parts.js';
import { Rows } from '../table/rows.js';
import type { Division } from '../text/division.js';
import { Lines } from '../text/lines.js';
import { TextFile, type Extent, type Reading } from '../text/text-file.js';
import { extentsOf } from '../time/search.js';
import { parseSpan } from '../time/span.js';
import type { Address, Column } from './address.js';
import { columnOf } from './column.js';
import { asText, held, joined, raw, type Content } from './content.js';
import { cellOfRow, fieldOfLine } from './fields.js';

/** When a view was opened, and when its file had last been written, in milliseconds since 1970. */
export interface Times {
  readonly now: number;
  readonly modified: number;
}

function field(division: Division, extent: Extent, column: Column): Later<Content> {
  const found =
    division instanceof Rows ? cellOfRow(division, extent, column) : fieldOfLine(division.text, extent, column);
  return after(found, (text) => held(text ?? fail('ENOENT')));
}

/** Where the file could be read in two ways, `action` is refused with the cause. */
export function unambiguously<T>(path: () => string, action: () => Later<T>): Later<T> {
  return recovering(action, (error) => {
    throw error instanceof Ambiguity ? new Refusal('EINVAL', path(), error.message) : error;
  });
}

/** Runs `use` on a file's lines or rows. */
export function divided<T>(reading: Reading, noun: Division['noun'], use: (division: Division) => Later<T>): Later<T> {
  return unambiguously(
    () => reading.path,
    () =>
      after(TextFile.open(reading), (text) =>
        noun === 'row' ? after(Rows.of(text.checkReadable()), use) : use(new Lines(text)),
      ),
  );
}

async function spanOfTime(text: TextFile, name: string, { now, modified }: Times): Promise<Content> {
  const parts: Content[] = [];
  for (const extent of await extentsOf(text, parseSpan(name, now), modified)) parts.push(await asText(text, extent));
  return joined(parts);
}

export function contentAt(division: Division, address: Address, times: Times): Later<Content> {
  const { text } = division;
  if (address.kind === 'part') return after(division.part(address.part, address.parts), (extent) => raw(text, extent));
  text.checkReadable();
  if (address.kind === 'time') return spanOfTime(text, address.span, times);
  if (address.kind === 'table') return division instanceof Rows ? partWithHeader(division, address.of) : fail('EINVAL');
  if (address.kind === 'count') return after(division.count(), (count) => held(String(count)));
  return after(division.find(address.range), (extent) => {
    // A gzip file that is cut short has no end, and the line may have been there.
    if (!extent) return after(text.end(), () => fail('ENOENT'));
    if (address.kind === 'range') return asText(text, extent);
    return (address.range.single ? field : columnOf)(division, extent, address.column);
  });
}
