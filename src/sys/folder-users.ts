/** Which processes use a folder. It reads links in /proc and follows none into the folder, so it cannot hang there. */
import fs from 'node:fs';
import { attempt } from './errors.js';
import { isWithin } from './covered.js';
import { HOLDER_NAME } from './process.js';

export interface FolderUser {
  readonly pid: number;
  readonly command: string;
  /** Its working folder, if that is inside. */
  readonly cwd?: string;
  readonly files: string[];
  readonly sockets: string[];
  /** The links in /proc to that folder and those files. */
  readonly links: string[];
}

const readLink = (link: string) => attempt(() => fs.readlinkSync(link));

/** The paths of the sockets that are bound inside `folder`, by what a descriptor's link says. */
function socketsIn(folder: string): Map<string, string> {
  const table = attempt(() => fs.readFileSync('/proc/net/unix', 'utf8')) ?? '';
  const rows = [...table.matchAll(/^\S+ \S+ \S+ \S+ \S+ \S+ +(\d+) (\/.*)$/gm)];
  return new Map(rows.flatMap(([, inode, at = '']) => (isWithin(at, folder) ? [[`socket:[${inode}]`, at]] : [])));
}

/** A path says nothing of which mount it is in. A caller to whom that matters asks through `links`. */
export function usersOf(folder: string): FolderUser[] {
  const bound = socketsIn(folder);
  const isInside = (place: string) => isWithin(place, folder) && !place.endsWith(' (deleted)');
  const pids = (attempt(() => fs.readdirSync('/proc')) ?? []).map(Number).filter((pid) => pid && pid !== process.pid);
  return pids.flatMap((pid) => {
    const names = ['cwd', ...(attempt(() => fs.readdirSync(`/proc/${pid}/fd`)) ?? []).map((fd) => `fd/${fd}`)];
    const held = names.map((name) => ({
      link: `/proc/${pid}/${name}`,
      target: readLink(`/proc/${pid}/${name}`) ?? '',
    }));
    const inside = held.filter(({ target }) => isInside(target));
    const sockets = [...new Set(held.flatMap(({ target }) => bound.get(target) ?? []))];
    if (inside.length + sockets.length === 0) return [];
    const cwd = inside.find((use) => use === held[0])?.target;
    const files = [...new Set(inside.filter((use) => use !== held[0]).map(({ target }) => target))];
    const command = attempt(() => fs.readFileSync(`/proc/${pid}/comm`, 'utf8').trimEnd());
    if (command === undefined || command === HOLDER_NAME) return [];
    return { pid, command, cwd, files, sockets, links: inside.map(({ link }) => link) };
  });
}

/** What a process has to do to reach whatever has the folder's path now. */
export function cureFor({ cwd, files, sockets }: FolderUser): string {
  if (sockets.length > 0) return 'is restarted';
  const cures = [cwd !== undefined && 'enters the folder again (in a shell: cd .)', files.length > 0 && 'reopens'];
  return cures.filter(Boolean).join(' and ');
}

/** Such as "pid 12 (nginx) works in /srv, and has /srv/a and 2 more open". */
export function describeUser({ pid, command, cwd, files, sockets }: FolderUser): string {
  const some = ([first, ...rest]: string[]) => `${first}${rest.length > 0 ? ` and ${rest.length} more` : ''}`;
  const uses = [
    cwd !== undefined && `works in ${cwd}`,
    files.length > 0 && `has ${some(files)} open`,
    sockets.length > 0 && `listens on ${some(sockets)}`,
  ];
  return `pid ${pid} (${command}) ${uses.filter(Boolean).join(', and ')}`;
}
