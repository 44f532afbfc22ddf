/** The metrics of history. */
import { by, type OwnMetrics } from '../metrics/own.js';
import type { Versions } from './versions.js';

export function monitorHistory({ counter, gauge }: OwnMetrics, versions: Versions): void {
  const { archive, held, made, missed, dropped } = versions;
  gauge('history_versions', 'Versions that are kept.', () => (archive?.ledger.count ?? 0) + held.all.length);
  gauge('history_bytes', 'Room that versions take.', () => (archive?.ledger.bytes ?? 0) + held.bytes);
  counter('history_kept_total', 'Versions that were made.', () => by('kind', made));
  counter('history_missed_total', 'Versions that could not be kept.', () => by('reason', missed));
  counter('history_dropped_total', 'Versions that gave way to a bound.', () => by('reason', dropped));
}
