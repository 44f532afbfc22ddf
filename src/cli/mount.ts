import type { Arguments, Argv, CommandModule } from 'yargs';
import { launch } from '../server/launch.js';
import { flagOf, OPTIONS, type Settings } from '../server/options.js';
import { noticesOf, resolveSettings } from '../server/settings.js';
import { MountFlags } from '../sys/mount-flags.js';
import { mountHolding } from '../sys/mounts.js';
import { findProgram, runTool } from '../sys/programs.js';
import { printable } from '../vfs/names.js';
import { OPTION_GROUPS } from './option-groups.js';

const FLAGS = Object.entries(OPTIONS).filter(([name]) => name !== 'files' && name !== 'logs');
const STAGING = ['atomic', 'inPlace'];

function warn(warnings: string[]): void {
  for (const warning of warnings) console.error(`livefs: ${printable(warning)}`);
}

/**
 * `umount /whole/path` takes a mount's type from statfs, to which all FUSE is alike, and so misses our helper. It looks
 * closer only at mounts in util-linux's own table, where a fake mount makes an entry.
 */
async function registerForUmount({ mountpoint, source, mountFlag }: Settings): Promise<void> {
  if (process.geteuid?.() !== 0 || !findProgram('umount.fuse.livefs')) return;
  const device = new MountFlags(mountFlag).name ?? source ?? 'livefs';
  await runTool('mount', ['--fake', '-i', '-c', '-t', 'fuse.livefs', '-o', 'x-livefs', '--', device, mountpoint]);
}

async function announce(settings: Settings, warnings: string[]): Promise<void> {
  if (settings.logFile !== undefined) warn(warnings);
  await registerForUmount(settings);
  if (process.env.NOTIFY_SOCKET) await runTool('systemd-notify', ['--ready']);
}

async function serveInForeground(settings: Settings): Promise<void> {
  const server = await (await import('../server/server.js')).serve(settings, { logLevel: 'info' });
  await announce(settings, server.warnings);
  await server.stopped;
}

async function keepInForeground(settings: Settings): Promise<void> {
  const keeper = new (await import('../keeper/keeper.js')).Keeper({ settings, logLevel: 'info' });
  const { warnings } = await keeper.mount();
  const [status] = await Promise.all([keeper.keep(), announce(settings, warnings)]);
  if (status !== 0) throw new Error(`the mount on ${settings.mountpoint} was given up; the log says why`);
}

async function serveInBackground(settings: Settings): Promise<void> {
  const automount = (await mountHolding(settings.mountpoint))?.type === 'autofs';
  const { child, metricsUrl, warnings } = await launch({ type: 'start', settings, automount });
  child.disconnect();
  child.unref();
  await registerForUmount(settings);
  warn(warnings);
  if (metricsUrl && settings.metrics?.port === 0) console.log(metricsUrl);
}

function withFlags(parser: Argv, hidden: string[]): Argv {
  for (const [name, { describe, value, repeats }] of FLAGS) {
    parser.option(flagOf(name), {
      hidden: hidden.includes(name),
      ...(value
        ? { type: 'string', array: repeats, requiresArg: true, describe: `${value}: ${describe}` }
        : { type: 'boolean', describe }),
    });
  }
  for (const [heading, names] of Object.entries(OPTION_GROUPS)) parser.group(names.map(flagOf), heading);
  return parser;
}

/** The parser keeps each flag's values apart, and so loses the order between --atomic and --in-place. */
function stagingFlags(words: string[], args: Arguments): Record<string, unknown>[] {
  const left = new Map(STAGING.map((name) => [flagOf(name), [args[flagOf(name)] ?? []].flat()]));
  const take = (flag: string, count: number) => ({ [flag]: left.get(flag)?.splice(0, count) });
  const flags = words.flatMap((word) => /^--([\w-]+)(?:=|$)/.exec(word)?.[1] ?? []).filter((flag) => left.has(flag));
  return [...flags.map((flag) => take(flag, 1)), ...[...left.keys()].map((flag) => take(flag, Infinity))];
}

async function run(place: unknown, args: Arguments, later: unknown[]): Promise<void> {
  // A flag that takes one value and is given twice counts as its last.
  const last = (value: unknown): unknown => (Array.isArray(value) ? value.at(-1) : value);
  const given = Object.fromEntries(
    FLAGS.filter(([name]) => !STAGING.includes(name)).map(([name, { repeats }]) => [
      name,
      repeats ? args[flagOf(name)] : last(args[flagOf(name)]),
    ]),
  );
  const settings = await resolveSettings(place, given, false, (name) => `--${flagOf(name)}`, later);
  if (!settings.daemon) return settings.restart ? keepInForeground(settings) : serveInForeground(settings);
  await serveInBackground(settings);
  // A mount from fstab stays silent.
  if (args._[0] === 'protect') warn(noticesOf(settings));
}

/** `words` is the whole command line. */
export const protectCommand = (words: string[]): CommandModule => ({
  command: 'protect <folder>',
  describe: 'put a safety net under a folder, where it stands',
  builder: (parser) =>
    withFlags(parser, ['source', 'protect'])
      .positional('folder', { type: 'string', describe: 'programs go on using it by the same path' })
      .example('$0 protect ~/notes --daemon', 'overwrites and deletions can be undone')
      .example("$0 protect /srv/app --atomic '*.json'", 'nobody sees half a JSON file'),
  handler: (args) => run(args.folder, args, [...stagingFlags(words, args), { protect: true }]),
});

export const mountCommand = (words: string[]): CommandModule => ({
  command: 'mount <mountpoint>',
  describe: 'serve a stats tree, or a folder with --source',
  builder: (parser) =>
    withFlags(parser, [])
      .positional('mountpoint', { type: 'string', describe: 'created if it is missing' })
      .example('$0 mount /run/stats --metrics 9464', 'stats to cat and to scrape')
      .example('$0 mount ~/live --source ~/data --daemon', 'a folder, with safe rewrites and views')
      .example("$0 mount /mnt --source /srv --share '*.csv=rw-lock' --share-wait 8s", 'readers and writers take turns'),
  handler: (args) => run(args.mountpoint, args, stagingFlags(words, args)),
});
