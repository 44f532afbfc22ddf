import type { ShareMode } from '../sharing/modes.js';
import type { Duration } from './values.js';

/** One rule (`'*.db=exclusive'`), a list of them, or an object from glob to value. The last match wins. */
export type RulesOption<T> = string | readonly string[] | Readonly<Record<string, T>>;

/** A file that shows a command's output. */
export interface CommandFile {
  /** The program and its arguments. No shell reads them. */
  exec: readonly string[];
  cache?: Duration;
  timeout?: Duration;
  /** Exports the number that it prints, under a name like `room_celsius` or `room_celsius,room=kitchen`. */
  metric?: string;
}

/** Turns the lines that `match` finds into a metric. Named groups are labels, but for `value`, which is the number. */
export type LogRuleOption = { match: string } & (
  { counter: string } | { gauge: string } | { histogram: string; buckets?: readonly number[] }
);

/** The options of `livefs mount`, in camelCase. A duration is a string like `'8s'`, or milliseconds. */
export interface ServerOptions {
  source?: string;
  /** Makes the mountpoint its own source, as `protect()` does. */
  protect?: boolean;
  /** A port, or `'HOST:PORT'`. */
  metrics?: number | string;
  /** PEM files. With both, the endpoint speaks TLS. */
  metricsCert?: string;
  metricsKey?: string;
  /** A file with the bearer token that scrapers must send. */
  metricsTokenFile?: string;
  /** A folder in which publications outlast the mount. */
  state?: string;
  /** A keeper holds the mount, which then outlasts a crash of its server and `livefs reload`. */
  restart?: boolean;
  driver?: 'auto' | 'kernel' | 'fuse-native';
  allowOther?: boolean;
  readOnly?: boolean;
  /** `'noexec'`, `'nosymfollow'`, `'noatime'` or `'fsname=NAME'`. */
  mountFlag?: string | readonly string[];
  kernelPassthrough?: boolean;
  /** `false` hides views from all programs but those in `viewsFor`. */
  views?: boolean;
  /** Programs that get views and the stats tree although they serve files. `'!PROGRAM'` hides both from one. */
  viewsFor?: string | readonly string[];
  share?: RulesOption<ShareMode>;
  shareWait?: Duration;
  sourceWait?: Duration;
  mandatoryLocks?: string | readonly string[];
  inPlace?: string | readonly string[];
  /** Files whose rewrites are staged. Between this and `inPlace`, the key that comes last wins. */
  atomic?: string | readonly string[];
  /** `'!GLOB'` takes files out of those whose rewrites keep others' appends. */
  appendSafe?: string | readonly string[];
  /** Room for earlier versions: bytes, or a string like `'1G'`. 0 turns history off. */
  history?: number | string;
  historyFor?: Duration;
  /** How long a deleted file is kept. It is a day for `protect`, and 0 for `mount`. */
  historyDeleted?: Duration;
  /** The largest file that is copied before writes in place: bytes, or a string like `'32M'`. */
  historyInPlace?: number | string;
  /** The most versions of one file. */
  historyVersions?: number;
  historySkip?: string | readonly string[];
  expire?: RulesOption<Duration>;
  /** The bounds of `histograms/`, by a glob for the metric's name. */
  buckets?: RulesOption<readonly number[]>;
  /** How long samples are kept for `series/NAME@past`, and in how much memory. */
  past?: Duration;
  pastSize?: number | string;
  /** How often samples are taken without a scraper. */
  sample?: Duration;
  /** Bytes, or a string like `'4M'`. */
  maxFileSize?: number | string;
  maxTotalSize?: number | string;
  streamSize?: number | string;
  maxFiles?: number;
  maxSeries?: number;
  maxAttached?: number;
  config?: string;
  files?: Readonly<Record<string, CommandFile>>;
  /** By the log's path. A relative one is the source's. */
  logs?: Readonly<Record<string, readonly LogRuleOption[]>>;
  logLevel?: 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal' | 'silent';
  logFile?: string;
}
