/** The bytes of the state file, which docs/state.md describes. Users keep these files: change nothing without a new version. */
import { crc32 } from 'node:zlib';

const VERSION = 1;
const NEWLINE = Buffer.from('\n');
const HEADER = /^livefs-state (\d+) (\d{16}) ([0-9a-f]{8})\n/;
const RECORD = /^([0-9a-f]{8}) (\d+) \{/;

export type Data = Record<string, unknown>;

/** What is kept under one key. */
export interface Item {
  data: Data;
  body: Buffer[];
}

/** One change, which is read back whole or not at all. */
export interface Change {
  /** The key whose data and body are replaced. */
  readonly set?: string;
  /** The key whose data is replaced, and whose body is added to. It does nothing to a key that is not there. */
  readonly extend?: string;
  readonly data?: Data;
  readonly drop?: readonly string[];
  /** The kernel's number for the request that made it. */
  readonly request?: number;
}

export interface Contents {
  readonly items: Map<string, Item>;
  readonly requests: number[];
  /** Bytes at the end that were never synced and make no whole record. */
  readonly torn: number;
}

export class Damage extends Error {}

const hex = (sum: number) => sum.toString(16).padStart(8, '0');

/** `synced` is how much of the file is known to be on the disk. */
export function encodeHeader(synced: number): Buffer {
  const text = `livefs-state ${VERSION} ${String(synced).padStart(16, '0')}`;
  return Buffer.from(`${text} ${hex(crc32(text))}\n`);
}

export const HEADER_SIZE = encodeHeader(0).length;

export function encodeChange(change: Change, body?: Buffer): Buffer {
  const line = Buffer.from(`00000000 ${body?.length ?? 0} ${JSON.stringify(change)}\n`);
  const record = Buffer.concat(body ? [line, body, NEWLINE] : [line, NEWLINE]);
  record.write(hex(crc32(record.subarray(8))), 'latin1');
  return record;
}

function decodeChange(file: Buffer, at: number): { change: Change; body: Buffer; end: number } | undefined {
  const bodyAt = file.indexOf(0x0a, at) + 1;
  const line = bodyAt > 0 ? file.toString('utf8', at, bodyAt) : '';
  const [start, sum = '', size] = RECORD.exec(line) ?? [];
  const end = bodyAt + Number(size) + 1;
  if (!start || end > file.length || crc32(file.subarray(at + 8, end)) !== parseInt(sum, 16)) return undefined;
  return { change: JSON.parse(line.slice(start.length - 1)) as Change, body: file.subarray(bodyAt, end - 1), end };
}

function apply({ set, extend, data, drop }: Change, body: Buffer, items: Map<string, Item>): void {
  for (const key of drop ?? []) items.delete(key);
  if (set !== undefined) items.set(set, { data: data ?? {}, body: [body] });
  const item = extend === undefined ? undefined : items.get(extend);
  if (!item) return;
  item.data = data ?? item.data;
  if (body.length > 0) item.body.push(body);
}

/** Throws Damage unless all that was synced is there and right. What follows it may have been cut short by a crash. */
export function decode(file: Buffer): Contents {
  const [header, version, synced, sum] = HEADER.exec(file.toString('latin1', 0, 64)) ?? [];
  if (!header || hex(crc32(header.slice(0, -10))) !== sum) throw new Damage('its first line is not a state header');
  if (Number(version) !== VERSION)
    throw new Error(`it has format ${version}, and this livefs reads format ${VERSION}; upgrade livefs`);
  const [items, requests] = [new Map<string, Item>(), new Array<number>()];
  let at = header.length;
  for (let record = decodeChange(file, at); record; record = decodeChange(file, at)) {
    apply(record.change, record.body, items);
    if (record.change.request !== undefined) requests.push(record.change.request);
    at = record.end;
  }
  if (at < Number(synced))
    throw new Damage(
      at === file.length ? `it ends at byte ${at} of ${Number(synced)}` : `the record at byte ${at} is wrong`,
    );
  return { items, requests, torn: file.length - at };
}
