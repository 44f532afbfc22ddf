/** How many descriptors this process may have, and has. */
import fs from 'node:fs';
import { attempt } from './errors.js';
import { bind, check } from './libc.js';

const getrlimit = bind('int getrlimit(int, void *)');
const [RLIMIT_NOFILE, OWN_DESCRIPTORS] = process.platform === 'darwin' ? [8, '/dev/fd'] : [7, '/proc/self/fd'];
const limits = Buffer.alloc(16);

/** Node has raised it to the hard limit. `prlimit` can change it at any time. */
export function descriptorLimit(): number {
  check(getrlimit(RLIMIT_NOFILE, limits));
  return Number(limits.readBigUInt64LE(0));
}

/** From Linux 6.2 on, the folder's size is the number. A listing fails when there is none to spare. */
export function descriptorsInUse(): number {
  const size = process.platform === 'linux' ? attempt(() => fs.statSync(OWN_DESCRIPTORS).size) : 0;
  return size || (attempt(() => fs.readdirSync(OWN_DESCRIPTORS).length) ?? descriptorLimit());
}
