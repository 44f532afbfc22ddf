import { joinPath, printableJson } from '../vfs/names.js';
import type { Caller } from '../vfs/types.js';
import { MemoryFolder } from './folder.js';
import { keyValues, table, type Row } from './format.js';
import { GeneratedFile } from './generated-file.js';

/** One source of data, as text for people and as JSON. */
export interface Report {
  readonly text: (reader: Caller) => string;
  readonly data: (reader: Caller) => unknown;
}

export function report<T>(data: (reader: Caller) => T, format: (data: T) => string): Report {
  return { data, text: (reader) => format(data(reader)) };
}

export const valuesReport = (data: () => Row): Report => report(data, keyValues);

export function tableReport(columns: readonly string[], rows: (reader: Caller) => Row[]): Report {
  return report(rows, (data) => table(columns, data));
}

/** Gives the report a file and a `.json` twin in the folder at `path`. */
export function addReport(folder: MemoryFolder, path: string, name: string, { text, data }: Report): void {
  const json = (reader: Caller) => `${printableJson(JSON.stringify(data(reader), null, 2))}\n`;
  folder.set(name, new GeneratedFile(joinPath(path, name), { generate: text }));
  folder.set(`${name}.json`, new GeneratedFile(joinPath(path, `${name}.json`), { generate: json }));
}

export function reportFolder(path: string, reports: Record<string, Report>): MemoryFolder {
  const folder = new MemoryFolder();
  for (const [name, each] of Object.entries(reports)) addReport(folder, path, name, each);
  return folder;
}
