/** Every kind of view. A new one is a file that exports a `ViewKind`, and a line here. */
import { drain } from './edit/drain.js';
import { follow } from './follow/follow.js';
import { history } from './history.js';
import { rewrite } from './rewrite-view.js';
import { share } from './share-view.js';
import { line, part, row, table, time } from './read/text-views.js';
import type { ViewKind } from './view-node.js';

/** By the word after the `@`. */
export const VIEW_KINDS: ReadonlyMap<string, ViewKind> = new Map(
  Object.entries({ drain, follow, history, line, part, rewrite, row, share, table, time }),
);
