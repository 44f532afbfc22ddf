import type { CommandModule } from 'yargs';
import { findStats, MOUNTPOINT, readStats } from './mounted.js';

export const locksCommand: CommandModule<object, { mountpoint: string; json?: boolean }> = {
  command: 'locks <mountpoint>',
  describe: 'show who holds and who waits',
  builder: (parser) =>
    parser
      .positional('mountpoint', MOUNTPOINT)
      .option('json', { type: 'boolean', describe: 'print JSON' })
      .example('$0 locks ~/live --json', ''),
  async handler({ mountpoint, json }) {
    process.stdout.write(await readStats(await findStats(mountpoint), json ? 'self/locks.json' : 'self/locks'));
  },
};
