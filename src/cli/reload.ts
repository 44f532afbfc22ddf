import type { CommandModule } from 'yargs';
import { realMountpoint } from '../server/mountpoint.js';
import { RELOAD_FILE } from '../server/reload-file.js';
import { mountAt } from '../sys/mounts.js';
import { runTool } from '../sys/programs.js';
import { MOUNTPOINT, statsFolderOf } from './mounted.js';

/** The keeper gives up on a new server well before this. */
const PATIENCE_MS = 120_000;

async function reload(mountpoint: string): Promise<void> {
  const entry = await mountAt(mountpoint);
  if (!entry?.isLivefs) throw new Error(`livefs is not mounted on ${mountpoint}; give the mountpoint itself`);
  const file = `${await statsFolderOf(mountpoint, entry.onlyFor)}/self/${RELOAD_FILE}`;
  const { ok, stdout, stderr } = await runTool('cat', [file], PATIENCE_MS, entry.onlyFor);
  if (/No such file/.test(stderr))
    throw new Error(`the mount on ${mountpoint} has no keeper; unmount it, and mount it with --restart`);
  if (/Permission denied/.test(stderr))
    throw new Error(`you may not reload ${mountpoint}; run this as root, or as the user who mounted it`);
  if (!ok) throw new Error(`cannot reload ${mountpoint}: ${stderr.trim() || 'it does not answer'}; see its log`);
  const { error } = JSON.parse(stdout) as { error?: string };
  if (error !== undefined) throw new Error(`did not reload ${mountpoint}, which goes on as before: ${error}`);
}

export const reloadCommand: CommandModule<object, { mountpoint: string }> = {
  command: 'reload <mountpoint>',
  describe: 'take up a changed config or an upgrade, with every file left open',
  builder: (parser) => parser.positional('mountpoint', MOUNTPOINT).example('$0 reload /srv/app', ''),
  handler: async (args) => reload(await realMountpoint(args.mountpoint)),
};
