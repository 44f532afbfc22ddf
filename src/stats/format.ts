/** The text forms of `self/` and `host/` files. */
import { escapeCharacter, printable } from '../vfs/names.js';

export type Cell = string | number | boolean | null;
export type Row = Record<string, Cell>;

const show = (cell: Cell | undefined) =>
  cell === null || cell === undefined || cell === '' ? '-' : printable(String(cell));

export function keyValues(values: Row): string {
  return Object.entries(values)
    .map(([key, value]) => `${key}: ${show(value)}\n`)
    .join('');
}

/** Aligned columns under a header. Only a column named `reason`, which comes last, may hold a blank. */
export function table(columns: readonly string[], rows: readonly Row[]): string {
  const cell = (row: Row, column: string) =>
    column === 'reason' ? show(row[column]) : show(row[column]).replace(/\s/g, escapeCharacter);
  const lines = [
    columns.map((column) => column.toUpperCase()),
    ...rows.map((row) => columns.map((column) => cell(row, column))),
  ];
  return aligned(
    lines,
    columns.map((column) => rows.some((row) => typeof row[column] === 'number')),
  );
}

export function aligned(lines: readonly string[][], toTheRight: readonly boolean[]): string {
  const widths = toTheRight.map((_, index) =>
    lines.reduce((most, line) => Math.max(most, line[index]?.length ?? 0), 0),
  );
  const pad = (text: string, index: number) => text[toTheRight[index] ? 'padStart' : 'padEnd'](widths[index] ?? 0);
  return lines.map((line) => `${line.map(pad).join('  ').trimEnd()}\n`).join('');
}

export function rounded(value: number, decimals: number): number {
  return Number(value.toFixed(decimals));
}
