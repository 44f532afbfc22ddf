import type { OPTIONS } from '../server/options.js';

/** The headings of `--help`. An option that is not named here comes under the general one. */
export const OPTION_GROUPS: Record<string, readonly (keyof typeof OPTIONS)[]> = {
  'Running:': ['daemon', 'restart', 'config', 'logLevel', 'logFile'],
  'Scraping:': ['metrics', 'metricsCert', 'metricsKey', 'metricsTokenFile'],
  'Keeping stats:': ['state', 'expire', 'buckets', 'sample', 'past', 'pastSize'],
  'Limits on stats:': ['maxAttached', 'maxSeries', 'maxFiles', 'maxFileSize', 'maxTotalSize', 'streamSize'],
  'Serving a folder:': ['source', 'protect', 'sourceWait', 'views', 'viewsFor'],
  'Undo:': ['history', 'historyFor', 'historyDeleted', 'historyInPlace', 'historyVersions', 'historySkip'],
  'Safe rewrites:': ['atomic', 'inPlace', 'appendSafe'],
  'Locks:': ['share', 'shareWait', 'mandatoryLocks'],
  'The mount:': ['allowOther', 'readOnly', 'mountFlag', 'driver', 'kernelPassthrough'],
};
