/**
 * How `livefs history`, `undo` and `forget` ask the server. A request is a path below a view of any folder, so that it also
 * works on a read-only mount and in a bind mount. The file there gives the answer, as lines of JSON.
 */
import type { Facts, Kind, Version } from '../version.js';

/** The view is `@history` of this name, which no folder but the top has. */
export const REQUESTS = '.livefs';
const LAST = '.json';

export interface Request {
  readonly verb: 'history' | 'undo' | 'forget';
  /** A byte string, relative to the folder. */
  readonly path: string;
  /** In microseconds since 1970. */
  readonly since?: number;
  /** A version's number or id. */
  readonly number?: string;
  readonly dryRun?: boolean;
}

export interface Row extends Pick<Facts, 'event' | 'unfinished' | 'size' | 'uid'> {
  /** Only in the history of one file, and not for a mark. */
  readonly version?: number;
  readonly id: string;
  readonly time: string;
  readonly modified: string;
  readonly pid: number | null;
  readonly command: string | null;
  /** Missing for a file whose content was kept. */
  readonly kind?: Kind;
}

export interface Restored {
  readonly row: Row;
  /** Nothing had its name. */
  readonly wasMissing: boolean;
  /** What it replaced could not be kept. */
  readonly lostPresent: boolean;
  /** It was appended to or touched after the time that was asked for, which no version shows. */
  readonly isLater: boolean;
}

/** Each `path` is relative to the one that was asked for, and `%s` in a text stands for it. */
export type Line =
  | { readonly type: 'folder'; readonly total?: number }
  | { readonly type: 'row'; readonly path: string; readonly row: Row }
  | ({ readonly type: 'restored'; readonly path: string } & Restored)
  | { readonly type: 'unchanged' }
  | { readonly type: 'failed' | 'note'; readonly path: string; readonly text: string }
  | { readonly type: 'forgotten'; readonly count: number }
  | { readonly type: 'end' };

export const changes = ({ verb, dryRun }: Request): boolean => verb !== 'history' && !dryRun;

export const encodeRequest = (request: Request): string =>
  Buffer.from(JSON.stringify(request))
    .toString('base64url')
    .replace(/.{200}(?=.)/g, '$&/') + LAST;

export const endsRequest = (name: string): boolean => name.endsWith(LAST);

/** `text` is the names of the path, joined. */
export function decodeRequest(text: string): Request | undefined {
  try {
    const request = JSON.parse(Buffer.from(text.slice(0, -LAST.length), 'base64url').toString()) as Request;
    const { verb, path, since = 0, number = '' } = request;
    const sound = ['history', 'undo', 'forget'].includes(verb) && Number.isFinite(since) && typeof number === 'string';
    return sound && typeof path === 'string' && /^[^\0\u0100-\uffff]*$/.test(path) ? request : undefined;
  } catch {
    return undefined;
  }
}

export function rowOf({ time, kind, facts }: Version, version?: number): Row {
  const { event, unfinished, size, uid, pid, command } = facts;
  return {
    version,
    id: String(time),
    time: new Date(time / 1000).toJSON(),
    modified: new Date(Number(BigInt(facts.mtime) / 1_000_000n)).toJSON(),
    size,
    event,
    unfinished,
    uid,
    pid: pid || null,
    command: command === '?' ? null : command,
    kind: kind === 'file' ? undefined : kind,
  };
}
