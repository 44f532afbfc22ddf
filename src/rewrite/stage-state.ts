/** The life of a rewrite. docs/architecture.md draws it. `node` is the version that its next commit will make. */
import type { Refusal } from '../vfs/errors.js';
import type { Node } from '../vfs/types.js';

export type StageState =
  /** Its bytes go to a scratch file. While `hidden`, no lookup has ever been given its node. */
  | { readonly kind: 'staged'; readonly node: Node; readonly hidden: boolean }
  /** A commit is in line or under way, and writes wait for it. */
  | { readonly kind: 'committing'; readonly node: Node }
  /** Its content is the file's, and its writer goes on in the file itself. */
  | { readonly kind: 'published' }
  /** It was published, and then replaced by another's commit. */
  | { readonly kind: 'displaced' }
  | { readonly kind: 'failed'; readonly node: Node; readonly failure: Refusal };

export type StageEvent =
  | { readonly on: 'queued' | 'tookOver' | 'committed' | 'skipped' | 'replaced' }
  | { readonly on: 'restaged'; readonly node: Node }
  | { readonly on: 'failed'; readonly failure: Refusal };

/** Every transition. An event that is not listed for a state changes nothing. */
export function next(state: StageState, event: StageEvent): StageState {
  switch (state.kind) {
    case 'staged':
      if (event.on === 'tookOver') return { kind: 'published' };
      if (event.on === 'queued') return { kind: 'committing', node: state.node };
      return event.on === 'failed' ? { kind: 'failed', node: state.node, failure: event.failure } : state;
    case 'committing':
      if (event.on === 'committed') return { kind: 'published' };
      if (event.on === 'skipped') return { kind: 'staged', node: state.node, hidden: false };
      return event.on === 'failed' ? { kind: 'failed', node: state.node, failure: event.failure } : state;
    case 'published':
    case 'displaced':
      if (event.on === 'restaged') return { kind: 'staged', node: event.node, hidden: false };
      return event.on === 'replaced' ? { kind: 'displaced' } : state;
    case 'failed':
      return state;
  }
}
