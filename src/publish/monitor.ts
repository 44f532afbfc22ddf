import type { OwnMetrics } from '../metrics/own.js';
import type { Board } from './board.js';

export function monitorPublications({ counter, gauge }: OwnMetrics, board: Board): void {
  gauge('publications', 'Files and folders that publishers have made.', [], () => board.files);
  gauge('published_series', 'Series that publications export.', [], () => board.catalog.samples);
  gauge('published_bytes', 'Memory that publications and their writers hold.', [], () => board.bytes);
  counter('publication_errors_total', 'Publications that were refused.', [], () => board.refusalCount);
  const refused = 'A publication whose latest text was refused, and the line at fault.';
  gauge('publication_error', refused, ['path', 'line'], () =>
    [...board.refused].map(([path, line]) => [{ path, line: String(line) }, 1]),
  );
}
