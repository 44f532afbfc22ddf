import type { OwnMetrics } from '../metrics/own.js';
import type { PublicationStore } from './store.js';

export function monitorPublications({ counter, gauge }: OwnMetrics, store: PublicationStore): void {
  gauge('publications', 'Files and folders that publishers have made.', () => store.files);
  gauge('published_series', 'Series that publications export.', () => store.catalog.samples);
  gauge('published_bytes', 'Memory that publications and their writers hold.', () => store.bytes);
  counter('publication_errors_total', 'Publications that were refused.', () => store.refusalCount);
}
