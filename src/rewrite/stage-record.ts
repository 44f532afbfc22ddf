/** What a later server is told of a rewrite. */
import type { Bookmark } from '../files/bookmark.js';
import type { Descriptor } from '../files/listener.js';
import type { Scratch } from '../source/scratch.js';
import type { Identity, NewTime, Stat } from '../sys/disk.js';
import { Refusal, type ErrorCode } from '../vfs/errors.js';
import type { Node } from '../vfs/types.js';
import type { StageState } from './stage-state.js';
import type { EarlierAppends } from './stage.js';
import type { WriterFacts } from './writers.js';

type RecordedState =
  | Exclude<StageState, { kind: 'failed' }>
  | { readonly kind: 'failed'; readonly node: Node; readonly code: ErrorCode; readonly reason: string };

export interface StageFacts {
  readonly stat: Stat;
  readonly opener: Identity;
  readonly inPlace: boolean;
  readonly protects: boolean;
  readonly since: number;
  readonly node: Node;
  readonly scratch: Scratch;
  readonly base: Descriptor & { size: number };
  readonly appends: Bookmark;
  readonly state: RecordedState;
  readonly writers: WriterFacts;
  readonly byName: boolean;
  readonly earlier?: EarlierAppends;
  /** Set from its last close on. Closed rewrites are committed in the order of `at`. */
  readonly closed?: { readonly abandoned: boolean; readonly at: number };
  readonly learnt: {
    readonly readRefused: boolean;
    readonly overlapped: boolean;
    readonly clearsMode: number;
    readonly times?: { atime: NewTime; mtime: NewTime };
    readonly interleavesFrom: number;
    readonly ownSize?: number;
  };
}

export interface RevivedStage extends StageFacts {
  readonly descriptor: (number: number) => number;
}

export const recordOfState = (state: StageState): RecordedState =>
  state.kind === 'failed'
    ? { kind: 'failed', node: state.node, code: state.failure.code, reason: state.failure.message }
    : state;

export const stateOfRecord = (state: RecordedState, path: string): StageState =>
  state.kind === 'failed'
    ? { kind: 'failed', node: state.node, failure: new Refusal(state.code, path, state.reason) }
    : state;
