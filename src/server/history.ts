/** Puts history over a source. With history off it still holds the output of discarded rewrites. */
import type { LiveFiles } from '../files/live-file.js';
import { History } from '../history/history.js';
import { monitorHistory } from '../history/monitor.js';
import { Versions } from '../history/versions.js';
import type { Source } from '../source/source.js';
import type { Monitor } from '../stats/monitor.js';
import type { Settings } from './options.js';

/** Call `start` on its versions before mounting, and `finish` after the last commit. */
export function addHistory(source: Source, files: LiveFiles, settings: Settings, monitor: Monitor): History {
  const versions = new Versions(source, settings, files.activity);
  const history = new History(files, versions);
  files.changes.add(history);
  monitorHistory(monitor.metrics, versions);
  return history;
}
