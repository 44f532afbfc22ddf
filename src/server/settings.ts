import fs from 'node:fs';
import path from 'node:path';
import { attempt } from '../vfs/errors.js';
import { realMountpoint } from './mountpoint.js';
import { mergeOptions, OptionError, parseOptions, UsageError, type Options, type Settings } from './options.js';

const isWithin = (inner: string, outer: string) => `${inner}/`.startsWith(path.join(outer, '/'));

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

function checkEndpoint(options: Options, nameOf: (key: string) => string): void {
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

/** Checks what a user or a program asked for, and makes every path real and absolute. */
export async function resolveSettings(
  mountpoint: unknown,
  given: unknown,
  fromProgram: boolean,
  nameOf: (key: string) => string,
): Promise<Settings> {
  if (typeof mountpoint !== 'string' || mountpoint === '' || mountpoint.includes('\0'))
    throw new UsageError('the mountpoint must be the path of a folder');
  let asked;
  try {
    asked = parseOptions(given, { folder: process.cwd(), fromProgram });
  } catch (error) {
    if (!(error instanceof OptionError)) throw error;
    const [key = 'options', ...rest] = error.keys;
    throw new UsageError(`${[nameOf(String(key)), ...(fromProgram ? rest : [])].join('.')}: ${error.message}`);
  }
  const options = mergeOptions(
    asked.config === undefined ? {} : (await import('./config.js')).loadConfig(asked.config),
    asked,
  );

  const real = await realMountpoint(mountpoint);
  await checkOwnFiles(options, real);
  checkEndpoint(options, nameOf);
  if (options.source === undefined) {
    const needy = options.history
      ? 'history'
      : (['share', 'mandatoryLocks', 'inPlace', 'appendSafe', 'historySkip'] as const).find(
          (name) => options[name].length > 0,
        );
    if (needy) throw new UsageError(`${nameOf(needy)} applies to the files of a source; add ${nameOf('source')}`);
    return { ...options, mountpoint: real };
  }
  const source = await realMountpoint(options.source);
  if (isWithin(real, source) || isWithin(source, real)) {
    throw new UsageError(
      `the mountpoint ${real} and the source ${source} overlap, so livefs would call itself; put them side by side`,
    );
  }
  if (!attempt(() => fs.statSync(source).isDirectory()))
    throw new Error(`the source ${source} is not a folder that can be reached; create it, or name another`);
  return { ...options, source, mountpoint: real };
}
