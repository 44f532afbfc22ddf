/** The link between a program and a mount, as both ends see it. docs/protocol.md describes it for other languages. */

export const PROTOCOL_VERSION = 1;
/** Under `self/`, and not listed. Reading it gives an `Offer`, and opening it to read and write gives a link. */
export const ATTACH_FILE = '.attach';

/** They bind attached programs, and not the one that mounted. */
export const LIMITS = { messageBytes: 8 << 20, files: 10_000, depth: 16, listedNames: 100_000 } as const;

export interface Offer {
  readonly version: number;
  /** A faster way in than the file, for those who can reach it. A leading `@` stands for Linux's abstract namespace. */
  readonly socket?: string;
  /** What `/proc/self/ns/net` must lead to. In any other namespace that name may be anybody's. */
  readonly network?: string;
  /** Tells the socket who read the offer. */
  readonly ticket?: string;
}

export interface Payload {
  readonly text?: string;
  readonly base64?: string;
}

export interface Hello {
  readonly version: number;
  readonly name?: string;
  readonly instance?: string;
  /** Stays the same for as long as the registry's counters do not start again. Only given with a registry. */
  readonly run?: string;
  /** A random word that stays the same over all the links of one attachment. */
  readonly process?: string;
  /** This link answers `debug` questions too. */
  readonly debug?: boolean;
  /** In place of all else: this link answers only `debug` questions, for the process whose hello that is. */
  readonly debugFor?: Omit<Hello, 'version'>;
  /** Asks for the counts and sums of its summaries to be added up as well. */
  readonly summaryTotals?: boolean;
  readonly ticket?: string;
  /** In place of a name: the secret of the program that mounted. */
  readonly key?: string;
}

export interface Definition {
  readonly kind: 'file' | 'dir' | 'stream';
  readonly writable?: boolean;
  readonly multiline?: boolean;
  readonly cacheMs?: number;
  readonly timeoutMs?: number;
  readonly mode?: number;
  readonly size?: number;
}

export interface Answer extends Payload {
  readonly names?: readonly string[];
  readonly error?: string;
  /** Names a registry's answer, so that the next can be given as `changes`: a line's number, its value, and so on. */
  readonly mark?: number;
  readonly changes?: readonly number[];
}

export interface DebugQuestion {
  readonly type: 'debug';
  readonly file: 'stack' | 'runtime' | 'profile';
  /** How long a profile is to be. */
  readonly seconds?: number;
}

export type Question =
  | DebugQuestion
  | { readonly type: 'read'; readonly path: string; readonly name?: string }
  | { readonly type: 'list'; readonly path: string }
  | { readonly type: 'write'; readonly path: string; readonly text: string }
  | { readonly type: 'metrics'; readonly since?: number };

export type FromProgram =
  | ({ readonly type: 'hello' } & Hello)
  | ({ readonly type: 'define'; readonly path: string } & Definition)
  | { readonly type: 'remove' | 'notify'; readonly path: string }
  | ({ readonly type: 'append'; readonly path: string } & Payload)
  | ({ readonly type: 'answer'; readonly id: number } & Answer)
  | { readonly type: 'bye'; readonly text?: string };

export type FromMount =
  | { readonly type: 'welcome'; readonly version: number }
  /** The link ends. With `retry`, the same hello may be welcome later. */
  | { readonly type: 'refused'; readonly message: string; readonly retry: boolean }
  /** One message was not followed, and the link goes on. */
  | { readonly type: 'problem'; readonly message: string }
  | (Question & { readonly id: number; readonly deadline: number });

export function toPayload(data: string | Uint8Array): Payload {
  return typeof data === 'string'
    ? { text: data }
    : { base64: Buffer.from(data.buffer, data.byteOffset, data.length).toString('base64') };
}

/** Names and instances become folders and labels. */
export function whyNotName(what: string, name: unknown): string | undefined {
  return typeof name === 'string' &&
    /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.:@+-]*$/u.test(name) &&
    Buffer.byteLength(name) <= 255
    ? undefined
    : `${what} must be up to 255 bytes of letters, digits, _ and, after the first, . : @ + -`;
}

export function whyNotWithinLimits(
  path: string,
  taken: { has(path: string): boolean; size: number },
): string | undefined {
  if (path.split('/').length > LIMITS.depth) return `a path can have ${LIMITS.depth} names`;
  return taken.size >= LIMITS.files && !taken.has(path)
    ? `an attached program can have ${LIMITS.files} files`
    : undefined;
}

/** Cuts a stream of bytes into lines. */
export class LineSplitter {
  /** The size of the line that is not yet whole. */
  held = 0;
  private pieces: Buffer[] = [];

  /** `chunk` may be reused afterwards. Stops when `take` gives false. */
  feed(chunk: Buffer, take: (line: string, size: number) => boolean): void {
    let at = 0;
    for (let end = chunk.indexOf(0x0a); end >= 0; end = at < chunk.length ? chunk.indexOf(0x0a, at) : -1) {
      const size = this.held + end - at;
      const line = this.held
        ? Buffer.concat([...this.pieces, chunk.subarray(at, end)]).toString()
        : chunk.toString('utf8', at, end);
      if (this.held) [this.pieces, this.held] = [[], 0];
      at = end + 1;
      if (!take(line, size)) return;
    }
    if (at === chunk.length) return;
    this.held += chunk.length - at;
    // A line that comes a byte at a time must not take a Buffer for each.
    const small = (this.pieces.at(-1)?.length ?? Infinity) < 4096 ? this.pieces.splice(-1) : [];
    this.pieces.push(Buffer.concat([...small, chunk.subarray(at)]));
  }
}
