/** Unmounting a protected folder cuts off whoever is in it, though their paths stay good. */
import fs from 'node:fs';
import { cureFor, describeUser, usersOf } from '../sys/folder-users.js';
import { codeOf } from '../vfs/errors.js';
import { printable } from '../vfs/names.js';

function isCutOff(link: string): boolean {
  try {
    fs.statfsSync(link);
    return false;
  } catch (error) {
    return codeOf(error) === 'ENOTCONN';
  }
}

/** Call it while the mount stands, and what it gives once the server has ended. */
export function noteUsers(folder: string): () => void {
  const users = usersOf(folder);
  return () => {
    for (const user of users.filter(({ links, sockets }) => sockets.length > 0 || links.some(isCutOff)))
      console.error(printable(`livefs: ${describeUser(user)}; it is cut off until it ${cureFor(user)}`));
  };
}
