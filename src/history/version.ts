/** What is known of a version, and how it is named and described on the disk. docs/history.md gives the format. */
import type { ReplaceChange } from '../change/change.js';
import type { Discard } from '../files/policy.js';
import type { Permissions, Rights } from '../source/permissions.js';
import type { Later } from '../vfs/types.js';

export const FORMAT = 1;
/** Every file and folder in the store is taken to need whole blocks of this size. */
export const BLOCK = 4096;

const NAME = /^(\d{16})-(\d+)-([0-9a-f]*)\.(version|content)$/;

/** `save` is an editor's: the file was moved aside, and another took its name. */
export type Event = 'open' | 'truncate' | ReplaceChange['cause'] | 'rename' | 'save' | Discard['reason'];

export interface Facts extends Rights {
  readonly event: Event;
  /** It is output that never became the file's content. */
  readonly unfinished: boolean;
  readonly size: number;
  /** In nanoseconds, which are too many for a JSON number. */
  readonly mtime: string;
  readonly uid: number;
  readonly pid: number;
  readonly command: string;
}

export interface Header extends Facts {
  readonly livefsHistory: number;
  /** The content is in a file of its own, and not after the header. */
  readonly separate: boolean;
}

export interface OpenVersion {
  /** The bytes may come in `into`, which is large enough, or in a new buffer. */
  read(position: number, length: number, into: Buffer): Later<Buffer>;
  release(): void;
}

export interface Version {
  /** When it was made, in microseconds since 1970. It also tells it from the file's other versions. */
  readonly time: number;
  readonly facts: Facts;
  open(): OpenVersion;
}

/** A version in the store, as far as its name tells. That is all that the bounds need, so they open no file. */
export interface Entry {
  /** Of the file whose version it is. */
  path: string;
  readonly time: number;
  /** The disk space that it takes. */
  readonly cost: number;
  /** The command that made it, in hex. */
  readonly writer: string;
  /** Its content is a file of its own. */
  readonly separate: boolean;
}

export const inBlocks = (bytes: number): number => Math.ceil(bytes / BLOCK) * BLOCK;

export const nameOf = ({ time, cost, writer }: Entry, kind: 'version' | 'content'): string =>
  `${String(time).padStart(16, '0')}-${cost}-${writer}.${kind}`;

export function parseName(path: string, name: string): Entry | undefined {
  const [, time, cost, writer, kind] = NAME.exec(name) ?? [];
  if (writer === undefined) return undefined;
  return { path, time: Number(time), cost: Number(cost), writer, separate: kind === 'content' };
}

let lastTime = 0;

/** Never the same twice. */
export function nextTime(): number {
  return (lastTime = Math.max(lastTime + 1, Date.now() * 1000 + Math.floor((performance.now() % 1) * 1000)));
}

export const ageOf = ({ time }: { time: number }): number => Date.now() - time / 1000;

export function encodeHeader(facts: Facts, separate: boolean): Buffer {
  return Buffer.from(`${JSON.stringify({ livefsHistory: FORMAT, separate, ...facts })}\n`);
}

function isPermissions(value: unknown): boolean {
  const { uid, gid, mode, acl = '' } = (value ?? {}) as Partial<Permissions>;
  return [uid, gid, mode].every(Number.isInteger) && typeof acl === 'string';
}

/** Gives undefined for a header that was cut short or damaged. */
export function parseHeader(line: string): Header | undefined {
  try {
    const header = JSON.parse(line) as Header;
    const { livefsHistory, size, mtime, event, command, file, folders } = header;
    const sound =
      livefsHistory === FORMAT &&
      Number.isSafeInteger(size) &&
      size > 0 &&
      /^-?\d+$/.test(mtime) &&
      [event, command].every((text) => typeof text === 'string') &&
      [file, ...folders].every(isPermissions);
    return sound ? header : undefined;
  } catch {
    return undefined;
  }
}
