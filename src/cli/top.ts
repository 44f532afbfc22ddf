import { setTimeout as sleep } from 'node:timers/promises';
import type { CommandModule } from 'yargs';
import { UsageError } from '../server/options.js';
import { parsePositiveDuration } from '../server/values.js';
import { messageOf } from '../vfs/errors.js';
import { findStats, MOUNTPOINT } from './mounted.js';

const [ENTER, LEAVE] = ['\x1b[?1049h\x1b[?25l', '\x1b[?25h\x1b[?1049l'];
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04'];
const PLAIN_WIDTH = 200;

async function watch(stats: string, intervalMs: number): Promise<void> {
  const [{ TopSampler }, { drawScreen }] = await Promise.all([import('./top-sampler.js'), import('./top-screen.js')]);
  const { stdout, stdin } = process;
  const sampler = new TopSampler(stats);
  await sampler.sample();
  if (!stdout.isTTY || process.env.TERM === 'dumb') {
    return void stdout.write(
      drawScreen(sampler, { columns: PLAIN_WIDTH, rows: Infinity, color: false, live: false }).join('\n') + '\n',
    );
  }

  const color = !process.env.NO_COLOR;
  const draw = () =>
    stdout.write(
      `\x1b[H${drawScreen(sampler, { columns: stdout.columns || 80, rows: stdout.rows || 24, color, live: true })
        .map((line) => `\x1b[2K${line}`)
        .join('\r\n')}\x1b[J`,
    );
  const quit = new Promise<'quit'>((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => resolve('quit'));
    if (stdin.isTTY)
      stdin.setRawMode(true).on('data', (keys) => QUIT_KEYS.some((key) => keys.includes(key)) && resolve('quit'));
  });
  stdout.write(ENTER);
  stdout.on('resize', draw);
  try {
    do draw();
    while ((await Promise.race([quit, sleep(intervalMs).then(() => sampler.sample())])) !== 'quit');
  } finally {
    stdout.write(LEAVE);
    if (stdin.isTTY) stdin.setRawMode(false);
  }
}

export const topCommand: CommandModule<object, { mountpoint: string; interval: string }> = {
  command: 'top <mountpoint>',
  describe: 'watch values, attached services, operations, busy files and locks',
  builder: (parser) =>
    parser
      .positional('mountpoint', MOUNTPOINT)
      .option('interval', {
        type: 'string',
        default: '1s',
        requiresArg: true,
        describe: 'DURATION: time between samples',
      })
      .example('$0 top /run/stats', 'q quits; piped, it prints one snapshot'),
  async handler({ mountpoint, interval }) {
    let intervalMs: number;
    try {
      intervalMs = parsePositiveDuration(interval, false);
    } catch (error) {
      throw new UsageError(`--interval: ${messageOf(error)}`);
    }
    await watch(await findStats(mountpoint), intervalMs);
  },
};
