import type { CommandModule } from 'yargs';
import { launch } from '../server/launch.js';
import { flagOf, OPTIONS, type Settings } from '../server/options.js';
import { resolveSettings } from '../server/settings.js';
import { runTool } from '../sys/programs.js';

const FLAGS = Object.entries(OPTIONS).filter(([name]) => name !== 'files');

async function serveInForeground(settings: Settings): Promise<void> {
  const [{ serve }, { createLog }] = await Promise.all([import('../server/server.js'), import('../server/log.js')]);
  const server = await serve(settings, createLog(settings, 'info'));
  if (process.env.NOTIFY_SOCKET) await runTool('systemd-notify', ['--ready']);
  await server.stopped;
}

async function serveInBackground(settings: Settings): Promise<void> {
  const { child, metricsUrl } = await launch({ type: 'start', settings });
  child.disconnect();
  child.unref();
  if (metricsUrl && settings.metrics?.port === 0) console.log(metricsUrl);
}

export const mountCommand: CommandModule = {
  command: 'mount <mountpoint>',
  describe: 'serve a stats tree, or a folder with --source',
  builder(parser) {
    for (const [name, { describe, value, repeats }] of FLAGS) {
      parser.option(
        flagOf(name),
        value
          ? { type: 'string', array: repeats, requiresArg: true, describe: `${value}: ${describe}` }
          : { type: 'boolean', describe },
      );
    }
    return parser
      .positional('mountpoint', { type: 'string', describe: 'created if it is missing' })
      .example('$0 mount /run/stats --metrics 9464', 'stats to cat and to scrape')
      .example('$0 mount ~/live --source ~/data --daemon', 'a folder, with safe rewrites and views')
      .example("$0 mount /mnt --source /srv --share '*.csv=rw-lock' --share-wait 8s", 'readers and writers take turns');
  },
  async handler(args) {
    // A flag that takes one value and is given twice counts as its last.
    const last = (value: unknown): unknown => (Array.isArray(value) ? value.at(-1) : value);
    const given = Object.fromEntries(
      FLAGS.map(([name, { repeats }]) => [name, repeats ? args[flagOf(name)] : last(args[flagOf(name)])]),
    );
    const settings = await resolveSettings(args.mountpoint, given, false, (name) => `--${flagOf(name)}`);
    await (settings.daemon ? serveInBackground(settings) : serveInForeground(settings));
  },
};
