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
  const layout = columns.map((column, index) => ({
    width: lines.reduce((width, line) => Math.max(width, line[index]?.length ?? 0), 0),
    numeric: rows.some((row) => typeof row[column] === 'number'),
  }));
  const pad = (text: string, index: number) => {
    const { width = 0, numeric = false } = layout[index] ?? {};
    return numeric ? text.padStart(width) : text.padEnd(width);
  };
  return lines.map((line) => `${line.map(pad).join('  ').trimEnd()}\n`).join('');
}

export function rounded(value: number, decimals: number): number {
  return Number(value.toFixed(decimals));
}
