/** What is known of a version, and how it is named and described on the disk. docs/history.md gives the format. */
import type { ReplaceChange } from '../change/change.js';
import type { Discard } from '../files/policy.js';
import type { Permissions, Rights } from '../source/permissions.js';
import type { Later } from '../vfs/types.js';

export const FORMAT = 1;
/** Every file and folder in the store is taken to need whole blocks of this size. */
export const BLOCK = 4096;

const NAME = /^(\d{16})-(\d+)-([0-9a-f]*)\.(version|content)$/;

/** `save` is an editor's: the file was moved aside, and another took its name. `write` is one in place. */
export type Event =
  'open' | 'truncate' | 'write' | ReplaceChange['cause'] | 'rename' | 'save' | 'delete' | Discard['reason'];

/**
 * What was destroyed. The first two are versions. The others are marks, which have no content and no number: a folder,
 * a file that was empty when it was overwritten, and content that could not be kept.
 */
export const KINDS = ['file', 'symlink', 'folder', 'empty', 'missed'] as const;
export type Kind = (typeof KINDS)[number];

export const hasContent = ({ kind = 'file' }: { kind?: Kind }): boolean => kind === 'file' || kind === 'symlink';

/** Which file it was. The first releases did not record this. */
export interface Origin {
  /** Its path at the time. */
  readonly was?: string;
  /** Its inode's number and birth time. */
  readonly inode?: string;
  /** In microseconds, as are the other times that are numbers. */
  readonly born?: number;
}

export interface Facts extends Rights, Origin {
  readonly event: Event;
  /** It is output that never became the file's content. */
  readonly unfinished: boolean;
  readonly size: number;
  /** In nanoseconds, which are too many for a JSON number. */
  readonly mtime: string;
  readonly uid: number;
  readonly pid: number;
  readonly command: string;
  /** See checksum.ts. */
  readonly crc32?: number;
  /** The id of the name's version or mark before this one, by which to tell that one has gone. */
  readonly previous?: number;
  /** When the content was first written, where it was written again since. */
  readonly written?: number;
  /** How many names it had, if several. */
  readonly links?: number;
  /** The file that was renamed over it. */
  readonly from?: Origin;
  /** It lived for a moment, or can be made again. With `own`, the process that made it deleted it. */
  readonly scratch?: boolean;
  readonly own?: boolean;
  /** Of a mark for writes in place: the version before it is from before the first of them. */
  readonly covered?: boolean;
  /** Of a symlink or a folder, whose inode is not kept. The attributes' values are in base64. */
  readonly target?: string;
  readonly atime?: string;
  readonly xattrs?: Record<string, string>;
}

export interface Header extends Facts {
  readonly livefsHistory: number;
  /** The content is in a file of its own, and not after the header. */
  readonly separate: boolean;
}

export interface OpenVersion {
  /** The bytes may come in `into`, which is large enough, or in a new buffer. */
  read(position: number, length: number, into: Buffer): Later<Buffer>;
  /** Where the hole ends that `position` may lie in. */
  nextData?(position: number): number;
  release(): void;
}

export interface Version {
  /** When it was made, in microseconds since 1970. It also tells it from the file's other versions. */
  readonly time: number;
  readonly kind: Kind;
  readonly facts: Facts;
  /** Missing for output that is held outside the store. */
  readonly entry?: Entry;
  /** The file of the store that has its content. */
  readonly place?: string;
  /** Given where `facts` lacks the file's ACL. */
  rights?(): Rights;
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
  /** As far as this mount knows it. */
  crc32?: number;
  /** These are known of what is in the trash. */
  readonly kind?: Kind;
  readonly size?: number;
  readonly scratch?: boolean;
}

const MOST_WRITERS = 1000;
const writers = new Map<string, string>();

/** One string for all of a command's versions. */
function shared(writer: string): string {
  if (writers.size > MOST_WRITERS) writers.clear();
  if (!writers.has(writer)) writers.set(writer, writer);
  return writers.get(writer) ?? writer;
}

let last = { command: '', writer: '' };

export function writerOf(command: string): string {
  if (command !== last.command) last = { command, writer: shared(Buffer.from(command).toString('hex')) };
  return last.writer;
}

export const inBlocks = (bytes: number): number => Math.ceil(bytes / BLOCK) * BLOCK;

export const nameOf = ({ time, cost, writer }: Entry, kind: 'version' | 'content'): string =>
  `${String(time).padStart(16, '0')}-${cost}-${writer}.${kind}`;

export function parseName(path: string, name: string): Entry | undefined {
  const [, time, cost, writer, kind] = NAME.exec(name) ?? [];
  if (writer === undefined) return undefined;
  return {
    path,
    time: Number(time),
    cost: Number(cost),
    writer: shared(writer),
    separate: kind === 'content',
    crc32: undefined,
  };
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

export function isFacts({ size, mtime, event, command, file, folders }: Facts): boolean {
  return (
    Number.isSafeInteger(size) &&
    /^-?\d+$/.test(mtime) &&
    [event, command].every((text) => typeof text === 'string') &&
    Array.isArray(folders) &&
    [file, ...(folders as unknown[])].every(isPermissions)
  );
}

/** Gives undefined for a header that was cut short or damaged. */
export function parseHeader(line: string): Header | undefined {
  try {
    const header = JSON.parse(line) as Header;
    return header.livefsHistory === FORMAT && isFacts(header) && header.size > 0 ? header : undefined;
  } catch {
    return undefined;
  }
}
