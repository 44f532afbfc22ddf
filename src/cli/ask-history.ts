/** Putting a request to the history of the mount that a path lies on. The path need not exist any more. */
import fs from 'node:fs';
import path from 'node:path';
import type { Arguments } from 'yargs';
import { ATTACH_FILE } from '../attach/protocol.js';
import { changes, encodeRequest, REQUESTS, type Line, type Request } from '../history/undo/protocol.js';
import { UsageError } from '../server/options.js';
import { parseAge } from '../server/values.js';
import { attempt, codeOf, messageOf } from '../vfs/errors.js';
import { isText, printable, spell, toText } from '../vfs/names.js';
import { lostFolder, nameOfArgument } from './path-arguments.js';

const CHUNK = 1 << 17;

/** The answer broke off, as it does when the server is restarted. */
export class Interrupted extends Error {}

const bytesOf = (name: string) => Buffer.from(name, 'latin1');
const realOf = (name: string) => attempt(() => fs.realpathSync.native(bytesOf(name), 'latin1'), ['ENOENT', 'ENOTDIR']);

export const textOf = (name: string): string => (isText(name) ? toText(name) : spell(name));

/** A path that was typed, as a byte string. */
export class Target {
  constructor(readonly typed: string) {}

  /** The path of something below it. */
  below(relative = ''): string {
    if (relative === '') return this.typed;
    return /^\.\/*$/.test(this.typed) ? relative : `${this.typed.replace(/\/+$/, '')}/${relative}`;
  }

  shown(relative = ''): string {
    return printable(textOf(this.below(relative)));
  }

  words({ path: relative, text }: { path: string; text: string }): string {
    return text.replace('%s', () => this.shown(relative));
  }

  get isSymlink(): boolean {
    return attempt(() => fs.lstatSync(bytesOf(this.typed)).isSymbolicLink()) ?? false;
  }

  /** What a symlink leads to. */
  resolved(): Target | undefined {
    const real = attempt(() => realOf(this.typed));
    return real === undefined ? undefined : new Target(real);
  }

  /** On this thread, since the mount names a writer by its thread. */
  *ask(request: Omit<Request, 'path'>): Generator<Line> {
    const [fd, buffer] = [this.open(request), Buffer.allocUnsafe(CHUNK)];
    try {
      for (let text = '', count; (count = readOn(fd, buffer)) > 0;) {
        const lines = (text + buffer.toString('latin1', 0, count)).split('\n');
        text = lines.pop() ?? '';
        for (const line of lines.map((each) => JSON.parse(toText(each)) as Line)) {
          if (line.type === 'end') return;
          yield line;
        }
      }
    } finally {
      attempt(() => fs.closeSync(fd));
    }
    throw new Interrupted(`the server stopped answering about ${this.shown()}; nothing is lost, so look and try again`);
  }

  private open(asked: Omit<Request, 'path'>): number {
    const name = this.shown();
    try {
      const [folder, rest] = this.split();
      if (isInStats(folder))
        throw new Error(
          `${name} is in the stats tree, which keeps no versions; a metric's recent values are in series/NAME@past/15m`,
        );
      const request = { ...asked, path: rest };
      return fs.openSync(
        bytesOf(`${folder}/${REQUESTS}@history/${encodeRequest(request)}`),
        changes(request) ? 'r+' : 'r',
      );
    } catch (error) {
      const code = codeOf(error);
      if (!code) throw error;
      if (code === 'ENOENT') throw new Error(`${name} is not on a livefs mount, so it has no history`);
      if (code === 'EACCES') throw new Error(`you may not read ${name}, nor therefore its history`);
      if (code === 'EROFS') throw new Error(`cannot change ${name}: the mount is read-only`);
      throw new Error(`cannot reach the history of ${name}: ${messageOf(error).split(',')[0] ?? code}`);
    }
  }

  /** The deepest folder on the way that exists, and the rest. A symlink at the end is not followed. */
  private split(): [folder: string, rest: string] {
    const whole = lostFolder === undefined ? this.typed : path.resolve(lostFolder, this.typed);
    const isFolder = (name: string) => attempt(() => fs.lstatSync(bytesOf(name)).isDirectory(), ['ENOENT', 'ENOTDIR']);
    const rest: string[] = [];
    for (let at = whole; ; at = path.dirname(at)) {
      const real = isFolder(rest.length > 0 ? `${at}/` : at) ? realOf(at) : undefined;
      if (real !== undefined) return [real, rest.filter((name) => name !== '.').join('/')];
      if (at === path.dirname(at)) throw new Error(`cannot find ${this.shown()}`);
      rest.unshift(path.basename(at));
    }
  }
}

/** A signal may end a read, but not the work. */
function readOn(fd: number, buffer: Buffer): number {
  try {
    return fs.readSync(fd, buffer);
  } catch (error) {
    return codeOf(error) === 'EINTR' ? readOn(fd, buffer) : 0;
  }
}

/** The top of a stats tree is known by the file through which programs attach. */
function isInStats(folder: string): boolean {
  const above = path.dirname(folder);
  return fs.existsSync(bytesOf(path.join(folder, 'self', ATTACH_FILE))) || (above !== folder && isInStats(above));
}

/** The paths of a command line. Those after `--` may start with a dash. */
export function targetsOf(args: Arguments, given: unknown): Target[] {
  const words = [given ?? [], args['--'] ?? []].flat().map(String);
  if (words.length === 0 || words.includes('')) throw new UsageError('name a file or a folder (see livefs --help)');
  return words.map((word) => new Target(nameOfArgument(word)));
}

export const SINCE = { type: 'string', requiresArg: true } as const;

function momentOf(text: string): number {
  const [, hours, minutes, seconds = 0] = /^([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?$/.exec(text) ?? [];
  if (hours !== undefined) {
    const today = new Date(new Date().setHours(Number(hours), Number(minutes), Number(seconds), 0));
    return today.getTime() > Date.now() ? today.setDate(today.getDate() - 1) : today.getTime();
  }
  if (/^@\d+(\.\d+)?$/.test(text)) return Number(text.slice(1)) * 1000;
  const [, day, time = '00:00', fraction = '', zone = ''] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(?:[.,](\d+))? ?(Z|[+-]\d\d:?\d\d)?)?$/.exec(text) ?? [];
  if (day === undefined) return /^[\d.]+$/.test(text) ? NaN : Date.now() - parseAge(text, false);
  // `Date` takes 30 February for a day in March.
  if (!new Date(day).toJSON().startsWith(day)) return NaN;
  return Date.parse(`${day}T${time}${zone}`) + Number(`0.${fraction}`) * 1000;
}

/** Gives microseconds since 1970. */
export function parseSince(given?: string | string[]): number | undefined {
  if (given === undefined) return undefined;
  const text = [given].flat().at(-1)?.trim() ?? '';
  let ms = NaN;
  try {
    ms = momentOf(text);
  } catch {
    // The message below covers every form.
  }
  if (Number.isNaN(ms))
    throw new UsageError(`--since: ${text} is not a duration like 10m, or a time like 14:30 or 2026-03-01 14:30`);
  if (ms > Date.now() + 1000) throw new UsageError(`--since: ${text} is in the future`);
  return Math.max(Math.round(ms * 1000), 0);
}

/** In the reader's time zone, to the second. */
export function localTime(moment: string | number): string {
  const time = new Date(moment);
  return new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 19).replace('T', ' ');
}

export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;

export function complain(text: string): void {
  process.stderr.write(`livefs: ${printable(text)}\n`);
}
