import yargs from 'yargs';
import { UsageError } from '../server/options.js';
import { VERSION } from '../sys/installed.js';
import { messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import { doctorCommand } from './doctor.js';
import { ExitStatus } from './exit-status.js';
import { forgetCommand } from './forget.js';
import { historyCommand } from './history.js';
import { locksCommand } from './locks.js';
import { mountCommand, protectCommand } from './mount.js';
import { reloadCommand } from './reload.js';
import { rewriteCommand } from './rewrite.js';
import { runCommand } from './run.js';
import { statusCommand } from './status.js';
import { topCommand } from './top.js';
import { undoCommand } from './undo.js';
import { unmountCommand } from './unmount.js';

/** Runs one command, and gives the exit status: 2 for a mistake in usage, 1 for a failure. */
export async function main(args: string[]): Promise<number> {
  // `livefs top | head` is no failure.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));
  const parser = yargs(args)
    .scriptName('livefs')
    .locale('en')
    .usage('$0 <command>\n\nLive stats files, share modes, append-safe rewrites and line views.')
    .parserConfiguration({
      'greedy-arrays': false,
      'populate--': true,
      'parse-numbers': false,
      'parse-positional-numbers': false,
      'dot-notation': false,
      'camel-case-expansion': false,
    })
    .command(protectCommand(args))
    .command(mountCommand(args))
    .command(reloadCommand)
    .command(unmountCommand)
    .command(statusCommand)
    .command(historyCommand)
    .command(undoCommand)
    .command(forgetCommand)
    .command(locksCommand)
    .command(topCommand)
    .command(rewriteCommand(args))
    .command(runCommand)
    .command(doctorCommand)
    .completion('completion', 'print a completion script for bash or zsh')
    .example('$0 protect ~/notes --daemon', '')
    .example('$0 mount /run/stats --metrics 9464', '')
    .demandCommand(1, 'name a command')
    .recommendCommands()
    .strict()
    .version(VERSION)
    .alias('help', 'h')
    .wrap(Math.min(process.stdout.columns || 100, 100))
    .exitProcess(false)
    .fail((message: string | null, error?: Error) => {
      throw error && error.name !== 'YError'
        ? error
        : new UsageError(`${message ?? messageOf(error)} (see livefs --help)`);
    });
  try {
    await parser.parseAsync();
    return 0;
  } catch (error) {
    process.stderr.write(`livefs: ${printable(messageOf(error).replace(/\s*\n\s*/g, ' '))}\n`);
    return error instanceof ExitStatus ? error.status : error instanceof UsageError ? 2 : 1;
  }
}
