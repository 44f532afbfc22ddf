/** Splitting a line into fields. Lines are byte strings here, so any code page passes untouched. */

export class AmbiguousField extends Error {}

const SEPARATORS = [',', ';', '\t', '|'];
const DECIMAL_COMMA = /^[\s"]*[^\d\s",]{0,3}\s?[+-]?[\d.' ]*\d,\d+\s?[^\d\s",]{0,3}[\s"]*$/;
const LINES_SAMPLED = 100;

/** RFC 4180 for one line. Gives undefined where a quoted field does not end properly. */
function splitQuoted(line: string, separator: string): string[] | undefined {
  const fields: string[] = [];
  for (let at = 0; at <= line.length; at++) {
    let open = at;
    while (line[open] === ' ') open++;
    if (line[open] !== '"') {
      const end = line.indexOf(separator, at);
      fields.push(line.slice(at, (at = end < 0 ? line.length : end)));
      continue;
    }
    let close = line.indexOf('"', open + 1);
    while (close >= 0 && line[close + 1] === '"') close = line.indexOf('"', close + 2);
    if (close < 0) return undefined;
    fields.push(line.slice(open + 1, close).replaceAll('""', '"'));
    for (at = close + 1; line[at] === ' ';) at++;
    if (at < line.length && line[at] !== separator) return undefined;
  }
  return fields;
}

/** How many lines have the commonest number of fields, of those that `separator` splits at all. */
function agreement(lines: string[], separator: string): number {
  const tally = new Map<number, number>();
  for (const line of lines) {
    const width = splitQuoted(line, separator)?.length ?? 1;
    if (width > 1) tally.set(width, (tally.get(width) ?? 0) + 1);
  }
  return Math.max(0, ...tally.values());
}

/** Whether `separator` splits most lines, and leaves in them only commas that are decimal marks. */
function explainsCommas(lines: string[], separator: string): boolean {
  const rows = lines.map((line) => splitQuoted(line, separator) ?? []).filter((row) => row.length > 1);
  return (
    rows.length * 2 >= lines.length && rows.flat().every((field) => !field.includes(',') || DECIMAL_COMMA.test(field))
  );
}

/** The separator of a CSV file, from its first lines. A title above the header is outvoted. */
export function detectSeparator(head: string[]): string {
  const declared = /^sep=(.)$/i.exec(head[0] ?? '')?.[1];
  if (declared) return declared;
  const lines = head.filter((line) => line.trim() !== '').slice(0, LINES_SAMPLED);
  const scores = SEPARATORS.map((separator) => ({ separator, score: agreement(lines, separator) })).sort(
    (a, b) => b.score - a.score,
  );
  const [best, second] = scores;
  if (!best || best.score === 0) return ',';
  const other = scores.find(({ separator }) => separator !== ',');
  if (other && other.score > 0 && other.separator !== '|' && explainsCommas(lines, other.separator))
    return other.separator;
  if (best.score === second?.score && second.separator !== '|') {
    const [a, b] = [best, second].map(({ separator }) => JSON.stringify(separator));
    throw new AmbiguousField(
      `both ${a} and ${b} could be this file's separator; say which with a first line like sep=;`,
    );
  }
  return best.separator;
}

export function splitCsv(line: string, separator: string): string[] {
  // An odd quote opens a field that goes on in the next line, or closes one from the line before.
  const fields = line.split('"').length % 2 === 0 ? undefined : splitQuoted(line, separator);
  if (!fields)
    throw new AmbiguousField(
      'a quote is left open on this line, so its fields are ambiguous; read the whole lines with a CSV parser',
    );
  return fields;
}

export function splitLoosely(line: string): string[] {
  return line.split(/[ \t,;]+/).filter((field) => field !== '');
}
