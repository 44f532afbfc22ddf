/** `self/rewrites`, and the metrics of commits. */
import { by, type OwnMetrics } from '../metrics/own.js';
import { itemReport, type Item } from '../stats/monitor.js';
import type { Report } from '../stats/reports.js';
import { sizeOf } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import { spell } from '../vfs/names.js';
import type { Stage } from './stage.js';
import type { RewriteStats } from './stats.js';

function itemOf(stage: Stage): Item {
  const state = stage.failure ? 'failed' : stage.committing ? 'committing' : stage.published ? 'published' : 'staged';
  const carried = stage.published ? 0 : (attempt(() => stage.owed) ?? 0);
  const row = { path: spell(stage.file.inode.path()), state, bytes: sizeOf(stage.fd), carried };
  return { uid: stage.uid, pid: stage.pid, since: stage.since, row };
}

export const rewritesReport = (open: () => Stage[]): Report =>
  itemReport(['path', 'state', 'bytes', 'carried'], () => open().map(itemOf));

export function monitorRewrites({ counter, gauge }: OwnMetrics, stats: RewriteStats, open: () => Stage[]): void {
  const changes = 'Rewrites, line edits and drains';
  gauge('open_rewrites', 'Rewrites under way.', [], () => open().length);
  counter('rewrite_commits_total', `${changes} that took effect.`, ['method'], () => by('method', stats.commits));
  counter('rewrite_discards_total', `${changes} that left the old content.`, ['reason'], () =>
    by('reason', stats.discards),
  );
  const carried = 'Appended bytes that were carried over into new content.';
  counter('rewrite_carried_bytes_total', carried, [], () => stats.carriedBytes);
}
