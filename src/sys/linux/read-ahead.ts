/** How far the kernel reads ahead in a mount. Only root can have it go past 128 KiB, and each step is a request. */
import fs from 'node:fs';
import { attempt } from '../errors.js';
import type { MountEntry } from '../mounts.js';

/** Two requests of the largest size. */
const MOST_KIB = 2048;

const deviceOf = ({ id }: MountEntry) => id.slice(id.indexOf(' ') + 1);

/** Has a mount read ahead as far as another, whose files it serves. */
export function readAheadLike(mount: MountEntry, source: MountEntry): void {
  const settingOf = (folder: string) => attempt(() => Number(fs.readFileSync(`${folder}/read_ahead_kb`, 'utf8')));
  const [own, device] = [`/sys/class/bdi/${deviceOf(mount)}`, deviceOf(source)];
  // A partition has that of its disk.
  const wanted = settingOf(`/sys/class/bdi/${device}`) ?? settingOf(`/sys/dev/block/${device}/../bdi`) ?? 0;
  if (wanted > (settingOf(own) ?? Infinity))
    attempt(() => fs.writeFileSync(`${own}/read_ahead_kb`, String(Math.min(wanted, MOST_KIB)), { flag: 'r+' }));
}
