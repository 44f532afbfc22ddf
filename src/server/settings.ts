import fs from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { isWithin } from '../sys/covered.js';
import { mountAt } from '../sys/mounts.js';
import { attempt } from '../vfs/errors.js';
import { clearDead, realMountpoint } from './mountpoint.js';
import { flagOf, mergeOptions, OptionError, parseOptions, UsageError, type Options, type Settings } from './options.js';
import { checkCoverable, ownStateFolder, protectDefaults } from './protection.js';

/** How the user spells an option. */
type NameOf = (key: string) => string;

const PROTECT_HISTORY = 1 << 30;
const PROTECT_DELETED_MS = 24 * 3600 * 1000;
const SOURCE_RULES = ['share', 'mandatoryLocks', 'inPlace', 'atomic', 'appendSafe', 'historySkip', 'viewsFor'] as const;

/** What the kernel was told at the mount, and what a new server must find where the last one had it. */
const FIXED = [
  'source',
  'protect',
  'restart',
  'driver',
  'allowOther',
  'readOnly',
  'mountFlag',
  'kernelPassthrough',
  'state',
] as const;

/** What the server itself opens while it serves. */
const OWN_FILES = [
  ['logFile', 'the log file'],
  ['state', 'the state folder'],
  ['metricsCert', 'the certificate'],
  ['metricsKey', 'the key'],
  ['metricsTokenFile', 'the token file'],
] as const;

async function checkOwnFiles(options: Options, mountpoint: string): Promise<void> {
  for (const [name, what] of OWN_FILES) {
    const file = options[name];
    if (file !== undefined && isWithin(await realMountpoint(file), mountpoint))
      throw new UsageError(`${what} is inside the mountpoint; put it elsewhere`);
  }
}

function checkEndpoint(options: Options, nameOf: NameOf): void {
  const needs = [
    ['metricsCert', 'metricsKey'],
    ['metricsKey', 'metricsCert'],
    ['metricsCert', 'metrics'],
    ['metricsTokenFile', 'metrics'],
  ] as const;
  for (const [given, needed] of needs)
    if (options[given] !== undefined && options[needed] === undefined)
      throw new UsageError(`${nameOf(given)} does nothing alone; add ${nameOf(needed)}`);
}

function parseLayer(given: unknown, fromProgram: boolean, nameOf: NameOf): Partial<Options> {
  try {
    return parseOptions(given, { folder: process.cwd(), fromProgram });
  } catch (error) {
    if (!(error instanceof OptionError)) throw error;
    const [key = 'options', ...rest] = error.keys;
    throw new UsageError(`${[nameOf(String(key)), ...(fromProgram ? rest : [])].join('.')}: ${error.message}`);
  }
}

const isFolder = (place: string) => attempt(() => fs.statSync(place).isDirectory());

async function protecting(options: Options, folder: string, nameOf: NameOf): Promise<Settings> {
  if ((await realMountpoint(options.source ?? folder)) !== folder)
    throw new UsageError(`a protected folder is its own source; drop ${nameOf('source')}, or use livefs mount`);
  if (!(await mountAt(folder))?.isLivefs && !isFolder(folder))
    throw new Error(`${folder} is not a folder that can be reached; create it, or name another`);
  const history = options.history ?? (options.readOnly ? 0 : PROTECT_HISTORY);
  const state = options.state ?? (options.readOnly ? undefined : ownStateFolder(folder));
  const historyDeleted = options.historyDeleted ?? PROTECT_DELETED_MS;
  return { ...options, history, historyDeleted, state, source: folder, mountpoint: folder };
}

/** What `protect` does unasked, and a user might not expect. */
export const noticesOf = ({ protect, history, historyDeleted, readOnly }: Settings): string[] =>
  protect && history && !readOnly && historyDeleted === PROTECT_DELETED_MS
    ? ['deleted files are kept for a day; --history-deleted 0 turns that off']
    : [];

async function withConfig(layers: Partial<Options>[]): Promise<Partial<Options>[]> {
  const { config } = mergeOptions(...layers);
  return config === undefined ? layers : [(await import('./config.js')).loadConfig(config), ...layers];
}

/** Checks what a user or a program asked for, and makes every path real and absolute. `later` options win. */
export async function resolveSettings(
  mountpoint: unknown,
  given: unknown,
  fromProgram: boolean,
  nameOf: NameOf,
  later: unknown[] = [],
): Promise<Settings> {
  if (typeof mountpoint !== 'string' || mountpoint === '' || mountpoint.includes('\0'))
    throw new UsageError('the mountpoint must be the path of a folder');
  const over = [given, ...later].map((layer) => parseLayer(layer, fromProgram, nameOf));
  const real = await realMountpoint(mountpoint);
  const { config, protect } = mergeOptions(...over);
  // A protected folder may hold its own config, which a dead mount would hide.
  if (config !== undefined || protect) await clearDead(real);
  const layers = await withConfig(over);
  const under = mergeOptions(...layers).protect ? await protectDefaults(real) : {};
  const settings = await checked(mergeOptions(under, ...layers), real, nameOf);
  if (settings.protect) await checkCoverable(real);
  if (settings.restart && process.platform !== 'linux')
    throw new UsageError(`${nameOf('restart')} needs the kernel driver, on Linux; drop it`);
  return { ...settings, layers: { under, over } };
}

/** The settings of a mount that is there, with its config file as it is now. */
export async function resolveAgain(current: Settings): Promise<Settings> {
  const { mountpoint, layers: { under, over } = { under: {}, over: [] } } = current;
  const settings = await checked(mergeOptions(under, ...(await withConfig(over))), mountpoint, flagOf);
  const fixed = FIXED.find((name) => !isDeepStrictEqual(settings[name], current[name]));
  if (fixed) throw new UsageError(`${flagOf(fixed)} cannot change while it is mounted; unmount, and mount again`);
  return { ...settings, layers: current.layers };
}

async function checked(options: Options, real: string, nameOf: NameOf): Promise<Settings> {
  checkEndpoint(options, nameOf);
  if (options.protect) return protecting(options, real, nameOf);
  await checkOwnFiles(options, real);
  if (options.historyDeleted && !options.history)
    throw new UsageError(`${nameOf('historyDeleted')} does nothing alone; add ${nameOf('history')}`);
  if (options.source === undefined) {
    const needy = options.history ? 'history' : SOURCE_RULES.find((name) => options[name].length > 0);
    if (needy) throw new UsageError(`${nameOf(needy)} applies to the files of a source; add ${nameOf('source')}`);
    const log = options.logs.find(({ path }) => !path.startsWith('/'));
    if (log)
      throw new UsageError(
        `logs: ${log.path} is relative to the source; give its whole path, or add ${nameOf('source')}`,
      );
    return { ...options, mountpoint: real };
  }
  const source = await realMountpoint(options.source);
  if (isWithin(real, source) || isWithin(source, real)) {
    throw new UsageError(
      `the mountpoint ${real} and the source ${source} overlap, so livefs would call itself; put them side by side, or use livefs protect`,
    );
  }
  if (!isFolder(source))
    throw new Error(`the source ${source} is not a folder that can be reached; create it, or name another`);
  return { ...options, source, mountpoint: real };
}
