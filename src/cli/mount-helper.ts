/** The program behind mount/mount.livefs: it turns what mount(8) passes into the flags of `livefs mount`. */
import { parseArgs } from 'node:util';
import { realMountpoint } from '../server/mountpoint.js';
import { flagOf, OPTIONS } from '../server/options.js';
import { MOUNT_FLAGS } from '../sys/mount-flags.js';
import { mountHolding } from '../sys/mounts.js';
import { messageOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';
import { main } from './main.js';

const USAGE = 'usage: mount.livefs SOURCE|none MOUNTPOINT [-sfnv] [-o OPTION,...]';
/** Options that mount(8) or systemd act on, and those that ask for what livefs does anyway. */
const SETTLED =
  /^(defaults|(no)?(auto|users?|owner|group|relatime|iversion|lazytime)|nofail|_netdev|nosuid|nodev|nomand|async|silent|loud|(x-|X-|comment=|user=|u?helper=).*|)$/s;
/** Access times are kept by the source's filesystem, which goes by its own mount's options. */
const ACCESS_TIMES = new Map<string, (source: string[]) => boolean>([
  ['noatime', (source) => source.includes('noatime')],
  ['nodiratime', (source) => source.includes('noatime') || source.includes('nodiratime')],
  ['strictatime', (source) => !source.includes('noatime') && !source.includes('relatime')],
]);
const UNDOES = new Map([
  ['rw', 'ro'],
  ['exec', 'noexec'],
  ['symfollow', 'nosymfollow'],
  ['atime', 'noatime'],
  ['diratime', 'nodiratime'],
  ['nostrictatime', 'strictatime'],
  ['async', 'sync'],
  ['nosuid', 'suid'],
  ['nodev', 'dev'],
]);
const OWN_FLAGS = new Set(Object.keys(OPTIONS).map(flagOf));

const say = (text: string) => console.error(`livefs: ${printable(text)}`);

/** Of an option and its opposite, the last counts. */
function inForce(options: string[]): string[] {
  return options.filter(
    (option, at) => !UNDOES.has(option) && !options.slice(at).some((later) => UNDOES.get(later) === option),
  );
}

function flagsFor(option: string, sloppy: boolean): string[] {
  if (option === 'ro') return ['--read-only'];
  if (option === 'remount') throw new Error('a mount cannot be changed while it runs; unmount it, and mount it again');
  if (MOUNT_FLAGS.includes(option)) return [`--mount-flag=${option}`];
  if (SETTLED.test(option) || ACCESS_TIMES.has(option)) return [];
  const [key = ''] = option.split('=');
  const flag = key.replaceAll('_', '-');
  if (OWN_FLAGS.has(flag.replace(/^no-/, ''))) return [`--${flag}${option.slice(key.length)}`];
  if (option === 'suid' || option === 'dev') say(`ignoring ${option}: a livefs mount is always no${option}`);
  else if (sloppy) say(`ignoring ${option}: livefs has no such option`);
  else throw new Error(`livefs has no option ${option}; drop it, or see livefs mount --help`);
  return [];
}

async function warnOfAccessTimes(source: string, options: string[]): Promise<void> {
  const holder = await mountHolding(await realMountpoint(source));
  for (const option of options) {
    if (holder && ACCESS_TIMES.get(option)?.(holder.options) === false)
      say(`access times follow the source's own mount; for ${option} to take effect, set it on ${holder.mountpoint}`);
  }
}

async function run(): Promise<number> {
  const toggle = (short: string) => ({ type: 'boolean', short }) as const;
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      sloppy: toggle('s'),
      fake: toggle('f'),
      'no-mtab': toggle('n'),
      verbose: toggle('v'),
      options: { type: 'string', short: 'o', multiple: true },
      type: { type: 'string', short: 't' },
    },
  });
  const [device, mountpoint, extra] = positionals;
  if (device === undefined || mountpoint === undefined || extra !== undefined) {
    console.error(USAGE);
    return 1;
  }
  const options = inForce((values.options ?? []).flatMap((list) => list.split(',')));
  const flags = ['--daemon', `--mount-flag=fsname=${device}`];
  if (device !== 'none' && device !== 'livefs') {
    flags.push(`--source=${device}`);
    await warnOfAccessTimes(device, options);
  }
  try {
    flags.push(...options.flatMap((option) => flagsFor(option, values.sloppy ?? false)));
  } catch (error) {
    say(messageOf(error));
    return 2;
  }
  return values.fake ? 0 : main(['mount', mountpoint, ...flags]);
}

process.exitCode = await run().catch((error: unknown) => (say(messageOf(error)), 1));
