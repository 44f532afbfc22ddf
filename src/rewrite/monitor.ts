/** `self/rewrites`, and the metrics of commits. */
import { by, type OwnMetrics } from '../metrics/own.js';
import { itemReport, type Item } from '../stats/monitor.js';
import type { Report } from '../stats/reports.js';
import { sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { spell } from '../vfs/names.js';
import type { Rewrites } from './rewrites.js';
import type { Stage } from './stage.js';

const stagesOf = (rewrites?: Rewrites) => [...(rewrites?.open.values() ?? [])].flat();

function itemOf(stage: Stage): Item {
  const [state, carried] = stage.published ? ['published', 0] : [stage.state.kind, attempt(() => stage.owed) ?? 0];
  const row = { path: spell(stage.file.inode.path()), state, bytes: sizeOf(stage.fd), carried };
  return { uid: stage.uid, pid: stage.pid, since: stage.since, row };
}

export const rewritesReport = (rewrites?: Rewrites): Report =>
  itemReport(['path', 'state', 'bytes', 'carried'], () => stagesOf(rewrites).map(itemOf));

export function monitorRewrites({ counter, gauge }: OwnMetrics, rewrites: Rewrites): void {
  const { commits, discards } = rewrites;
  const changes = 'Rewrites, line edits and drains';
  gauge('open_rewrites', 'Rewrites under way.', () => stagesOf(rewrites).length);
  counter('rewrite_commits_total', `${changes} that took effect.`, () => by('method', commits));
  counter('rewrite_discards_total', `${changes} that left the old content.`, () => by('reason', discards));
  const carried = 'Appended bytes that were carried over into new content.';
  counter('rewrite_carried_bytes_total', carried, () => rewrites.carriedBytes);
}
