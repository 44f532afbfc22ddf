/** One field of each line or row in a range, a line for each. Where there is no such field, that line is empty. */
import { quote } from '../../metrics/model.js';
import { toText } from '../../vfs/names.js';
import { Ambiguity, readRecord, soundRecords } from '../table/csv.js';
import { cellIn, positionOf } from '../table/header.js';
import { Rows } from '../table/rows.js';
import type { Division } from '../text/division.js';
import { CR } from '../text/format.js';
import { isJson } from '../text/json.js';
import type { Extent, TextFile } from '../text/text-file.js';
import type { Column } from './address.js';
import { Converted, type Content, type Convert } from './content.js';
import { noKeys, pickerFor, quoteHint } from './fields.js';

/** A column of more text than this has no size until an open needs one. */
const LARGEST_MEASURED = 64 << 20;
const JSON_SAMPLE = 256 << 10;

/** Adds the fields of the whole lines or rows in `chars` to `fields`, and gives where those end. */
type Split = (chars: string, last: boolean, fields: string[]) => number;

/** Says where in a long range the fault is. */
const located = (error: unknown, noun: string, chars: string) =>
  error instanceof Ambiguity ? new Ambiguity(`in the ${noun} ${quote(toText(chars))}: ${error.message}`) : error;

async function splitRows(rows: Rows, column: Column): Promise<Split> {
  const { separator, width } = rows.dialect;
  const [position, hint] = [await positionOf(rows, column, width), quoteHint(rows)];
  const readSound = soundRecords(separator, position.index, position.width);
  return (chars, last, fields) => {
    for (let at = 0; ;) {
      if ((at = readSound(chars, at, fields)) === chars.length) return at;
      const record = readRecord(chars, at, separator);
      if (record.end === chars.length && !last) return at;
      try {
        fields.push(cellIn(record, position, hint) ?? '');
      } catch (error) {
        throw located(error, 'row', chars.slice(at, record.end));
      }
      at = record.end;
    }
  };
}

async function splitLines(text: TextFile, { start, end }: Extent, column: Column): Promise<Split> {
  const ending = text.format.ending === CR ? '\r' : '\n';
  if (column.index === undefined && end > start) {
    const sample = await text.textOf({ start, end: Math.min(end, start + JSON_SAMPLE) });
    const isCut = end > start + JSON_SAMPLE && sample.startsWith('{');
    if (!isCut && !sample.split(ending).some(isJson)) throw noKeys(column, 'these lines are not JSON');
  }
  const pick = await pickerFor(text, start, column);
  return (chars, last, fields) => {
    const lines = chars.split(ending);
    const rest = last && lines.at(-1) !== '' ? '' : (lines.pop() ?? '');
    for (const line of lines)
      try {
        fields.push(pick(line.endsWith('\r') ? line.slice(0, -1) : line) ?? '');
      } catch (error) {
        throw located(error, 'line', line);
      }
    return chars.length - rest.length;
  };
}

function converter({ text, noun }: Division, split: Split): Convert {
  const { format } = text;
  return (bytes, last) => {
    const [decoded, fields] = [format.decode(bytes), [] as string[]];
    const used = split(decoded.toString('latin1'), last, fields);
    if (used === 0) text.checkHasFields(bytes.length, noun);
    fields.push('');
    return {
      length: format.encode(decoded.subarray(0, used)).length,
      output: Buffer.from(fields.join('\n'), 'latin1'),
    };
  };
}

export async function columnOf(division: Division, range: Extent, column: Column): Promise<Content> {
  const { text, noun } = division;
  const rows = division instanceof Rows ? division : undefined;
  const extent = rows ? await rows.withoutBlankEnd(range) : range;
  const split = await (rows ? splitRows(rows, column) : splitLines(text, extent, column));
  const [key, findings] = [JSON.stringify([text.reading.name, noun, extent, column]), await text.keptFindings()];
  const known = findings.column?.key === key ? findings.column.marks : undefined;
  const content = new Converted(text, extent, converter(division, split), known);
  if (extent.end - extent.start > LARGEST_MEASURED) return content;
  findings.column = { key, marks: (await content.measured()).marks };
  return content;
}
