/** Every option of a mount, once: the command line, the config file and the library all read this table. */
import path from 'node:path';
import { DRIVER_NAMES } from '../drivers/select.js';
import type { Log } from '../logs/rules.js';
import { SHARE_MODES, type ShareMode } from '../sharing/modes.js';
import { MOUNT_FLAGS, parseMountFlag } from '../sys/mount-flags.js';
import type { ServerOptions } from './mount-options.js';
import { parseCommands, parseLogs, type Command } from './sections.js';
import * as values from './values.js';
import { isMap, listOf, OptionError, under, type Origin } from './values.js';

export { OptionError };

/** A mistake in what the user asked for, as against a failure to do it. */
export class UsageError extends Error {}

interface Option<T> {
  readonly describe: string;
  /** What the value is called in the help. A switch has none. */
  readonly value?: string;
  readonly repeats?: boolean;
  readonly parse: (value: unknown, origin: Origin) => T;
  readonly initial: T;
}

const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;
const MiB = 1 << 20;
const DAY_MS = 86_400_000;
const LARGEST_BUFFER = 256 * MiB;

function rulesOf<T>(value: unknown, example: string, parse: (item: unknown) => T): [string, T][] {
  const rule = ([glob, item]: [string, unknown]): [string, T] => [values.parseGlob(glob), parse(item)];
  if (isMap(value)) return Object.entries(value).map((pair) => under(pair[0], () => rule(pair)));
  return listOf(value, (item) =>
    isMap(item) ? rulesOf(item, example, parse) : [rule(values.splitRule(item, example))],
  ).flat();
}

const option = <T>(spec: Option<T>) => spec;
const toggle = (describe: string, initial = false) => option({ describe, initial, parse: values.parseBoolean });
const place = (value: string, describe: string) =>
  option<string | undefined>({
    describe,
    value,
    initial: undefined,
    parse: (text, { folder }) => path.resolve(folder, values.parseText(text, 'a path')),
  });
const globs = (describe: string) =>
  option<string[]>({
    describe,
    value: 'GLOB',
    repeats: true,
    initial: [],
    parse: (list) => listOf(list, values.parseGlob),
  });
const count = (describe: string, initial: number) =>
  option({ describe, value: 'N', initial, parse: values.parseCount });
const size = (describe: string, initial: number, most = Infinity) =>
  option({
    describe,
    value: 'SIZE',
    initial,
    parse: (text) =>
      values.parseSize(text) <= most ? values.parseSize(text) : values.expected(`${most / MiB}M at most`, text),
  });

export const OPTIONS = {
  source: place('DIR', 'pass DIR through at the mountpoint'),
  protect: toggle('make the mountpoint its own source, as livefs protect does'),
  metrics: option<{ host: string; port: number } | undefined>({
    describe: 'serve /metrics and /healthz; port 0 picks one',
    value: '[HOST:]PORT',
    initial: undefined,
    parse: values.parseAddress,
  }),
  metricsCert: place('FILE', 'serve the endpoint over TLS, with this PEM certificate chain'),
  metricsKey: place('FILE', 'the PEM private key of --metrics-cert'),
  metricsTokenFile: place('FILE', 'let only those scrape who send the bearer token in FILE'),
  state: place('DIR', 'keep publications in DIR, across unmounts and reboots'),
  restart: option<boolean | undefined>({
    describe: 'outlast crashes and livefs reload, with every file left open (on with protect)',
    initial: undefined,
    parse: values.parseBoolean,
  }),
  daemon: toggle('go to the background once the mount answers'),
  driver: option<(typeof DRIVER_NAMES)[number]>({
    describe: DRIVER_NAMES.join(', '),
    value: 'NAME',
    initial: 'auto',
    parse: (name) => values.parseChoice(name, DRIVER_NAMES),
  }),
  allowOther: toggle('let other users in, each with their own rights'),
  readOnly: toggle('refuse all changes'),
  mountFlag: option<string[]>({
    describe: `${MOUNT_FLAGS.join(', ')} or fsname=NAME, as for mount(8)`,
    value: 'FLAG',
    repeats: true,
    initial: [],
    parse: (list) => listOf(list, parseMountFlag),
  }),
  kernelPassthrough: toggle(
    'let the kernel read and write source files by itself; on unless --no-kernel-passthrough',
    true,
  ),
  views: toggle('give views such as FILE@line/7; on unless --no-views', true),
  viewsFor: {
    ...globs('give views and the stats tree to this program, even a server; !PROGRAM hides them'),
    value: 'PROGRAM',
  },
  share: option<[string, ShareMode][]>({
    describe: Object.keys(SHARE_MODES).join(', '),
    value: 'GLOB=MODE',
    repeats: true,
    initial: [],
    parse: (rules) =>
      rulesOf(rules, '*.db=exclusive', (mode) => values.parseChoice(mode, Object.keys(SHARE_MODES) as ShareMode[])),
  }),
  shareWait: option({
    describe: 'wait this long for a busy file before failing',
    value: 'DURATION',
    initial: 0,
    parse: (text, { fromProgram }) => values.parseDuration(text, fromProgram),
  }),
  sourceWait: option({
    describe: 'wait this long for a network or FUSE source that has gone',
    value: 'DURATION',
    initial: 0,
    parse: (text, { fromProgram }) => values.parseDuration(text, fromProgram),
  }),
  mandatoryLocks: globs('locks on these files bind programs that never asked'),
  inPlace: globs('never stage these, besides *.log, *.out, *.pid and *.lock; !GLOB undoes'),
  atomic: globs('stage rewrites of these; the last match here and in --in-place wins'),
  appendSafe: globs("keep others' appends when these are rewritten, as for all files; !GLOB takes files out"),
  history: option<number | undefined>({
    describe: 'keep this much of what overwrites destroy; 0 is off (1G with protect)',
    value: 'SIZE',
    initial: undefined,
    parse: (text) => (text === 0 || text === '0' ? 0 : values.parseSize(text)),
  }),
  historyFor: option({
    describe: 'how long a version is kept (7d)',
    value: 'DURATION',
    initial: 7 * DAY_MS,
    parse: (text, { fromProgram }) => values.parseAge(text, fromProgram),
  }),
  historyDeleted: option<number | undefined>({
    describe: 'how long a deleted file is kept; 0 is not at all (1d with protect)',
    value: 'DURATION',
    initial: undefined,
    parse: (text, { fromProgram }) => (/^0+[a-z]*$/.test(String(text)) ? 0 : values.parseAge(text, fromProgram)),
  }),
  historyInPlace: option<number | undefined>({
    describe: 'copy files up to this size before writes in place; 0 is off (32M)',
    value: 'SIZE',
    initial: undefined,
    parse: (text) => (text === 0 || text === '0' ? 0 : values.parseSize(text)),
  }),
  historyVersions: count('most versions of one file (20)', 20),
  historySkip: globs('keep no versions of these files; !GLOB undoes'),
  expire: option<[string, number][]>({
    describe: 'withdraw publications that are not updated in time',
    value: 'GLOB=DURATION',
    repeats: true,
    initial: [],
    parse: (rules, { fromProgram }) => rulesOf(rules, 'values/*=5m', (text) => values.parseDuration(text, fromProgram)),
  }),
  buckets: option<[string, number[]][]>({
    describe: 'the bounds of these histograms/, like wait_seconds=0.1,1,10',
    value: 'GLOB=BOUNDS',
    repeats: true,
    initial: [],
    parse: (rules) => rulesOf(rules, 'wait_seconds=0.1,1,10', values.parseBuckets),
  }),
  past: option({
    describe: 'keep samples this long, for series/NAME@past; 0 is off (15m)',
    value: 'DURATION',
    initial: 900_000,
    parse: (text, { fromProgram }) => values.parseDuration(text, fromProgram),
  }),
  pastSize: size('memory for those samples (32M)', 32 * MiB),
  sample: option({
    describe: 'take samples this often, whether or not anyone scrapes',
    value: 'DURATION',
    initial: 0,
    parse: (text, { fromProgram }) => values.parsePeriod(text, fromProgram),
  }),
  maxFileSize: size('largest publication (4M)', 4 * MiB, LARGEST_BUFFER),
  maxTotalSize: size('memory for all publications (256M)', 256 * MiB),
  streamSize: size('how much of each stream is kept (1M)', MiB, LARGEST_BUFFER),
  maxFiles: count('most published files and folders (100000)', 100_000),
  maxSeries: count('most published series (200000)', 200_000),
  maxAttached: count('most attached processes (1000)', 1000),
  config: place('FILE', 'YAML or JSON with these options, files: and logs:; flags win'),
  files: option<Command[]>({ describe: '', initial: [], parse: parseCommands }),
  logs: option<Log[]>({ describe: '', initial: [], parse: parseLogs }),
  logLevel: option<(typeof LOG_LEVELS)[number] | undefined>({
    describe: LOG_LEVELS.join(', '),
    value: 'LEVEL',
    initial: undefined,
    parse: (level) => values.parseChoice(level, LOG_LEVELS),
  }),
  logFile: place('FILE', 'append the log here, as JSON lines'),
} satisfies Record<keyof ServerOptions | 'daemon', unknown>;

export type Options = { [Name in keyof typeof OPTIONS]: (typeof OPTIONS)[Name]['initial'] } & {
  /** `atomic` and `inPlace` as one list, in the order given. */
  staging: [glob: string, staged: boolean][];
};
export type Settings = Readonly<
  Options & {
    mountpoint: string;
    /** What lies under and over the config file, for reading that again. */
    layers?: { readonly under: Partial<Options>; readonly over: Partial<Options>[] };
  }
>;

export const flagOf = (name: string): string => name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);

function stagingOf(options: Partial<Options>): Options['staging'] {
  return Object.keys(options)
    .filter((name) => name === 'atomic' || name === 'inPlace')
    .flatMap((name) =>
      (options[name] ?? []).map((glob): [string, boolean] =>
        glob.startsWith('!') ? [glob.slice(1), name !== 'atomic'] : [glob, name === 'atomic'],
      ),
    );
}

/** Keys may be spelled as flags or in camelCase. */
export function parseOptions(given: unknown, origin: Origin): Partial<Options> {
  if (!isMap(given)) throw new OptionError([], 'expected a map of options, like source: /srv/data');
  const parsed = Object.entries(given).flatMap(([key, value]) => {
    const name = (Object.keys(OPTIONS) as (keyof typeof OPTIONS)[]).find((known) => flagOf(known) === flagOf(key));
    if (!name) throw new OptionError([key], 'there is no such option; see livefs mount --help');
    return value === undefined ? [] : [[name, under(key, () => OPTIONS[name].parse(value, origin))]];
  });
  const options = Object.fromEntries(parsed) as Partial<Options>;
  return { ...options, staging: stagingOf(options) };
}

/** Later layers win. Lists are joined, which comes to the same, since their last match wins. */
export function mergeOptions(...layers: Partial<Options>[]): Options {
  const merged: Record<string, unknown> = {
    ...Object.fromEntries(Object.entries(OPTIONS).map(([name, { initial }]) => [name, initial])),
    staging: [],
  };
  for (const [name, value] of layers.flatMap((layer) => Object.entries(layer))) {
    const earlier = merged[name];
    merged[name] = Array.isArray(earlier) ? earlier.concat(value) : value;
  }
  return merged as Options;
}
