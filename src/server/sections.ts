/** The parts of a config that no flag can give: `files:` and `logs:`. */
import { compile, definitionOf, VALUE_GROUP, type Log, type LogRule } from '../logs/rules.js';
import { DEFAULT_BUCKETS } from '../metrics/buckets.js';
import { METRIC_NAME } from '../metrics/escaping.js';
import { checkLabelName, OWN_PREFIX } from '../metrics/model.js';
import { familyAt } from '../publish/naming.js';
import { PathMap, whyNotPath } from '../stats/paths.js';
import { messageOf } from '../vfs/errors.js';
import { toName } from '../vfs/names.js';
import * as values from './values.js';
import { isMap, listOf, OptionError, under, type Origin } from './values.js';

const TYPES = ['counter', 'gauge', 'histogram'] as const;

export interface Command {
  readonly path: string;
  readonly exec: string[];
  readonly folder: string;
  readonly cacheMs?: number;
  readonly timeoutMs?: number;
  readonly metric?: string;
}

function refuseKeys(rest: object, known: string): void {
  for (const key of Object.keys(rest)) throw new OptionError([key], `there is no such key; ${known}`);
}

function checkMetricName(name: string): string {
  if (!METRIC_NAME.test(name)) values.expected('a metric name of letters, digits and _', name);
  if (`${name}_`.startsWith(OWN_PREFIX)) throw new Error(`names that start with ${OWN_PREFIX} belong to livefs`);
  return name;
}

function parseMetric(value: unknown): string {
  const metric = values.parseText(value, 'a name like room_celsius or room_celsius,room=kitchen');
  checkMetricName(familyAt(toName(metric), 'gauge', 0).name);
  return metric;
}

function parseCommand(at: string, value: unknown, { folder, fromProgram }: Origin): Command {
  if (!isMap(value)) values.expected('something like { exec: [df, -h], cache: 30s }', value);
  const { exec, cache, timeout, metric, ...rest } = value;
  refuseKeys(rest, 'a file has exec, cache, timeout and metric');
  const word = (item: unknown) =>
    typeof item === 'number' || typeof item === 'boolean' || item === ''
      ? String(item)
      : values.parseText(item, 'a word');
  return {
    path: at,
    folder,
    exec: under('exec', () =>
      Array.isArray(exec) && exec.length > 0
        ? listOf(exec, word)
        : values.expected('a list of words like [df, -h], which no shell reads', exec),
    ),
    cacheMs: cache === undefined ? undefined : under('cache', () => values.parseDuration(cache, fromProgram)),
    timeoutMs:
      timeout === undefined ? undefined : under('timeout', () => values.parsePositiveDuration(timeout, fromProgram)),
    metric: metric === undefined ? undefined : under('metric', () => parseMetric(metric)),
  };
}

export function parseCommands(value: unknown, origin: Origin): Command[] {
  if (!isMap(value)) values.expected('a map from file names to commands', value);
  const taken = new PathMap<true>();
  return Object.entries(value).map(([at, command]) =>
    under(at, () => {
      const problem = whyNotPath(at, taken);
      if (problem) throw new Error(problem);
      taken.set(at, true);
      return parseCommand(at, command, origin);
    }),
  );
}

function parseRule(value: unknown): LogRule {
  if (!isMap(value))
    values.expected("something like { match: 'status=(?<code>\\d+)', counter: requests_total }", value);
  const types = TYPES.filter((each) => each in value);
  const [type = 'counter'] = types;
  const { match: given, buckets, [type]: name, ...rest } = value;
  if (types.length !== 1) throw new Error('give the name of one counter, gauge or histogram');
  refuseKeys(rest, 'a rule has match, a counter, gauge or histogram, and buckets');
  if (buckets !== undefined && type !== 'histogram') throw new OptionError(['buckets'], 'only a histogram has them');
  const match = under('match', () => values.parseText(given, 'a regular expression'));
  return {
    match,
    type,
    name: under(type, () => checkMetricName(values.parseText(name, 'a metric name'))),
    labelNames: under('match', () => labelsIn(match, type)),
    buckets: type === 'histogram' ? under('buckets', () => values.parseBuckets(buckets ?? DEFAULT_BUCKETS)) : undefined,
  };
}

function labelsIn(match: string, type: LogRule['type']): string[] {
  let groups: string[];
  try {
    groups = Object.keys(compile(match).namedGroups());
  } catch (error) {
    throw new Error(`${messageOf(error)}; the syntax is RE2's, which has no lookaround and no backreferences`);
  }
  if (type !== 'counter' && !groups.includes(VALUE_GROUP))
    throw new Error(`a ${type} needs its number in a group like (?<${VALUE_GROUP}>[\\d.]+)`);
  if (type === 'histogram' && groups.includes('le')) throw new Error("the label le is the histogram's own");
  for (const group of groups) checkLabelName(group, 1, false);
  return groups.filter((group) => group !== VALUE_GROUP).sort();
}

export function parseLogs(value: unknown): Log[] {
  if (!isMap(value)) values.expected('a map from paths of logs to lists of rules', value);
  const definitions = new Map<string, string>();
  const checked = (rule: LogRule) => {
    if ((definitions.get(rule.name) ?? definitionOf(rule)) !== definitionOf(rule))
      throw new Error(`an earlier rule gives ${rule.name} another type, other labels or other buckets`);
    definitions.set(rule.name, definitionOf(rule));
    return rule;
  };
  return Object.entries(value).map(([path, rules]) =>
    under(path, () => ({
      path: values.parseText(path, 'a path'),
      rules: listOf(rules, (rule) => checked(parseRule(rule))),
    })),
  );
}
