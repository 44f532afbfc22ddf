/** Guards the source against filesystems that hang or go away, and says how they are doing. */
import path from 'node:path';
import type { Logger } from 'pino';
import type { Driver } from '../drivers/driver.js';
import type { Row } from '../stats/format.js';
import type { Monitor } from '../stats/monitor.js';
import { STATS_FOLDER } from '../stats/paths.js';
import { guardedDisk, guardSource, isGuarded, troubles } from '../sys/guard/index.js';
import { onceGuarding } from '../sys/guard/section.js';
import { helper } from '../sys/linux/helper.js';
import { findProgram, runTool, TOOL_MS, type Runner } from '../sys/programs.js';
import { within } from '../vfs/later.js';
import { UsageError, type Settings } from './options.js';

const MESSAGES = {
  stuck: 'a filesystem of the source does not answer',
  gone: 'a filesystem of the source has gone',
  back: 'a filesystem of the source answers again',
};

const shown = (source: string, place: string) => path.join(source, Buffer.from(place, 'latin1').toString());

export async function watchSource(
  { source, mountpoint, sourceWait }: Settings,
  driver: Driver,
  log: Logger,
): Promise<void> {
  const guarded = driver.disk === guardedDisk;
  if (sourceWait > 0 && !guarded)
    throw new UsageError(
      `--source-wait is refused with ${driver.name}, because a waiting caller could not be killed; drop it, or use the kernel driver on Linux`,
    );
  if (source === undefined || !guarded) return;
  onceGuarding(() => helper.keep());
  await guardSource({
    source,
    mountpoint,
    waitMs: sourceWait,
    served: STATS_FOLDER,
    changed: ({ place, state }) =>
      log[state === 'back' ? 'info' : 'warn']({ path: shown(source, place) }, MESSAGES[state]),
  });
}

/**
 * A call that waits to create a file holds its folder's lock, and with that held the kernel finds only the names that
 * it has found before. So where the top folder can hang, the stats tree is looked up once, by another process.
 */
export async function makeStatsKnown({ mountpoint }: Settings): Promise<void> {
  if (isGuarded('')) await runTool('test', ['-e', path.join(mountpoint, STATS_FOLDER, 'self')]);
}

/** For a server that may have files open on a frozen filesystem, where starting a program would hold it up for good. */
export const runBesideSource: Runner = async (name, args) => {
  if (!helper.isKept) return runTool(name, args);
  const outcome = await within(TOOL_MS, helper.run('runProgram', findProgram(name) ?? name, args), () => undefined);
  return outcome ?? { ok: false, stderr: '' };
};

/** The rows of `self/status`. */
export function sourceStatus({ source = '' }: Settings): Row {
  const all = troubles();
  const list = (wanted: string) =>
    all.flatMap(({ place, state }) => (state === wanted ? shown(source, place) : [])).join(', ') || null;
  return { stuck: list('stuck'), gone: list('gone') };
}

/** For `/healthz`, which needs no token and so names no path. */
export function sourceTrouble(): string | undefined {
  const [first] = troubles();
  return first && `${MESSAGES[first.state]}; see self/status`;
}

export function monitorSource({ metrics }: Monitor): void {
  metrics.gauge('source_unavailable', 'Filesystems of the source that are stuck or gone.', () => troubles().length);
}
