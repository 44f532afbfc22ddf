import { emitKeypressEvents, type Key } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import type { CommandModule } from 'yargs';
import { UsageError } from '../server/options.js';
import { parsePositiveDuration } from '../server/values.js';
import { messageOf } from '../vfs/errors.js';
import { toName } from '../vfs/names.js';
import type { Drawing } from './top-screen.js';

const [ENTER, LEAVE] = ['\x1b[?1049h\x1b[?25l', '\x1b[?25h\x1b[?1049l'];
const PLAIN_WIDTH = 200;

const quits = ({ name, ctrl }: Key) => name === 'q' || (ctrl && (name === 'c' || name === 'd'));

function scrolled(offset: number, { name = '' }: Key, { page, lastOffset }: Drawing): number {
  const moves = {
    up: -1,
    k: -1,
    down: 1,
    j: 1,
    pageup: -page,
    pagedown: page,
    space: page,
    home: -Infinity,
    end: Infinity,
  };
  const move = (moves as Partial<Record<string, number>>)[name] ?? 0;
  return Math.max(Math.min(Math.min(offset, lastOffset) + move, lastOffset), 0);
}

async function watch(folder: string, intervalMs: number, matches: (name: string) => boolean): Promise<void> {
  const [{ TopSampler }, { drawScreen }] = await Promise.all([import('./top-sampler.js'), import('./top-screen.js')]);
  const { stdout, stdin } = process;
  const sampler = await TopSampler.start(folder, matches);
  await sampler.sample();
  if (!stdout.isTTY || process.env.TERM === 'dumb') {
    const { lines } = drawScreen(sampler, {
      columns: PLAIN_WIDTH,
      rows: Infinity,
      color: false,
      live: false,
      offset: 0,
    });
    return void stdout.write(`${lines.join('\n')}\n`);
  }

  const color = !process.env.NO_COLOR;
  let offset = 0;
  let drawing: Drawing;
  const draw = () => {
    drawing = drawScreen(sampler, {
      columns: stdout.columns || 80,
      rows: stdout.rows || 24,
      color,
      live: true,
      offset,
    });
    stdout.write(`\x1b[H${drawing.lines.map((line) => `\x1b[2K${line}`).join('\r\n')}\x1b[J`);
  };
  const quit = new Promise<'quit'>((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => resolve('quit'));
    if (!stdin.isTTY) return;
    emitKeypressEvents(stdin.setRawMode(true));
    stdin.on('keypress', (_, key: Key) => {
      if (quits(key)) return resolve('quit');
      offset = scrolled(offset, key, drawing);
      draw();
    });
  });
  stdout.write(ENTER);
  stdout.on('resize', draw);
  try {
    do draw();
    while ((await Promise.race([quit, sleep(intervalMs).then(() => sampler.sample())])) !== 'quit');
  } finally {
    stdout.off('resize', draw).write(LEAVE);
    if (stdin.isTTY) stdin.removeAllListeners('keypress').setRawMode(false);
  }
}

async function matcher(globs: string[]): Promise<(name: string) => boolean> {
  if (globs.length === 0) return () => true;
  const { compileGlob } = await import('../vfs/globs.js');
  const tests = globs.map((glob) => parsed('--match', () => compileGlob(glob)));
  return (name) => tests.some((test) => test(toName(name)));
}

function parsed<T>(flag: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw new UsageError(`${flag}: ${messageOf(error)}`);
  }
}

export const topCommand: CommandModule<object, { folder: string; interval: string; match?: string[] }> = {
  command: 'top <folder>',
  describe: 'watch values, services, programs, busy files and locks',
  builder: (parser) =>
    parser
      .positional('folder', { type: 'string', demandOption: true, describe: 'a mountpoint, or any folder under one' })
      .option('interval', {
        type: 'string',
        default: '1s',
        requiresArg: true,
        describe: 'DURATION: time between samples',
      })
      .option('match', {
        type: 'string',
        array: true,
        requiresArg: true,
        describe: 'GLOB: show only the rows with such a name; may be repeated',
      })
      .example('$0 top /run/stats', 'arrows scroll and q quits; piped, it prints one snapshot')
      .example("$0 top /run/stats/shop --match 'http_*'", 'some series of one service'),
  async handler({ folder, interval, match = [] }) {
    const intervalMs = parsed('--interval', () => parsePositiveDuration(interval, false));
    await watch(folder, intervalMs, await matcher(match));
  },
};
