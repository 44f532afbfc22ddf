/** What a program and its serving process say to each other. Everything is JSON, the faster of Node's two forms. */
import type { Settings } from './options.js';

/** Text as it is, or bytes in base64. */
export type Payload = string | { readonly base64: string };

export type Definition =
  | {
      readonly kind: 'file';
      readonly writable: boolean;
      readonly multiline: boolean;
      readonly cacheMs: number;
      readonly timeoutMs: number;
      readonly mode?: number;
    }
  | { readonly kind: 'dir'; readonly cacheMs: number; readonly timeoutMs: number }
  | { readonly kind: 'stream'; readonly size?: number };

export type Question =
  | { readonly ask: 'read'; readonly path: string; readonly name?: string }
  | { readonly ask: 'list'; readonly path: string }
  | { readonly ask: 'write'; readonly path: string; readonly text: string }
  | { readonly ask: 'metrics' };

export type Answer = Payload | string[] | undefined;

/** The program that mounted through the library. The serving process only passes this on to its filesystem. */
export interface Application {
  readonly hasRegistry: boolean;
}

export type ToServer =
  | { readonly type: 'start'; readonly settings: Settings; readonly application?: Application }
  | { readonly type: 'define'; readonly path: string; readonly definition: Definition }
  | { readonly type: 'remove' | 'notify'; readonly path: string }
  | { readonly type: 'append'; readonly path: string; readonly data: Payload }
  | { readonly type: 'answer'; readonly id: number; readonly answer?: Answer; readonly error?: string }
  | { readonly type: 'stop' };

export type FromServer =
  | { readonly type: 'ready'; readonly metricsUrl?: string; readonly warnings: string[] }
  | { readonly type: 'failed'; readonly message: string; readonly usage: boolean }
  | { readonly type: 'question'; readonly id: number; readonly question: Question; readonly deadline: number };

export function toPayload(data: string | Uint8Array): Payload {
  return typeof data === 'string'
    ? data
    : { base64: Buffer.from(data.buffer, data.byteOffset, data.length).toString('base64') };
}

export function fromPayload(payload: Payload): Buffer {
  return typeof payload === 'string' ? Buffer.from(payload) : Buffer.from(payload.base64, 'base64');
}
