import type { CommandModule } from 'yargs';
import { messageOf } from '../vfs/errors.js';
import { complain, counted, targetsOf, type Target } from './ask-history.js';

/** Gives what could not be done. */
function forget(target: Target, dryRun?: boolean): string[] {
  try {
    return [...target.ask({ verb: 'forget', dryRun })].flatMap((line) => {
      if (line.type === 'forgotten')
        process.stdout.write(
          `${target.shown()}: ${dryRun ? 'would drop' : 'dropped'} ${counted(line.count, 'version')}\n`,
        );
      return line.type === 'failed' ? target.words(line) : [];
    });
  } catch (error) {
    return [messageOf(error)];
  }
}

export const forgetCommand: CommandModule<object, { paths?: string[]; 'dry-run'?: boolean }> = {
  command: 'forget [paths..]',
  describe: 'drop the earlier versions of files for good',
  builder: (parser) =>
    parser
      .positional('paths', { type: 'string', array: true, describe: 'files and folders; they may have been deleted' })
      .option('dry-run', { type: 'boolean', describe: 'count them, and change nothing' })
      .example('$0 forget secret.txt', 'the file itself stays as it is'),
  handler(args) {
    const failures = targetsOf(args, args.paths).flatMap((target) => forget(target, args['dry-run']));
    failures.slice(0, -1).forEach(complain);
    if (failures.length > 0) throw new Error(failures.at(-1));
  },
};
