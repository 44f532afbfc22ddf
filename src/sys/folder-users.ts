/** Which processes use a folder. It reads links in /proc and follows none into the folder, so it cannot hang there. */
import fs from 'node:fs';
import { attempt } from '../vfs/errors.js';
import { isWithin } from './covered.js';

export interface FolderUser {
  readonly pid: number;
  readonly command: string;
  /** Its working folder, if that is inside. */
  readonly cwd?: string;
  readonly files: string[];
  readonly sockets: string[];
}

const readLink = (link: string) => attempt(() => fs.readlinkSync(link));

/** The paths of the sockets that are bound inside `folder`, by what a descriptor's link says. */
function socketsIn(folder: string): Map<string, string> {
  const table = attempt(() => fs.readFileSync('/proc/net/unix', 'utf8')) ?? '';
  const rows = [...table.matchAll(/^\S+ \S+ \S+ \S+ \S+ \S+ +(\d+) (\/.*)$/gm)];
  return new Map(rows.flatMap(([, inode, at = '']) => (isWithin(at, folder) ? [[`socket:[${inode}]`, at]] : [])));
}

/** In another mount namespace the same path may be another folder. `isSame` is given that process's way to it. */
export function usersOf(folder: string, isSame: (path: string) => boolean): FolderUser[] {
  const bound = socketsIn(folder);
  const namespace = readLink('/proc/self/ns/mnt');
  const isInside = (place?: string): place is string =>
    place !== undefined && isWithin(place, folder) && !place.endsWith(' (deleted)');
  const pids = (attempt(() => fs.readdirSync('/proc')) ?? []).map(Number).filter((pid) => pid && pid !== process.pid);
  return pids.flatMap((pid) => {
    const proc = `/proc/${pid}`;
    const cwd = [readLink(`${proc}/cwd`)].find(isInside);
    const open = new Set(attempt(() => fs.readdirSync(`${proc}/fd`))?.map((fd) => readLink(`${proc}/fd/${fd}`)));
    const files = [...open].filter(isInside);
    const sockets = [...new Set([...open].flatMap((link) => bound.get(link ?? '') ?? []))];
    if (cwd === undefined && files.length + sockets.length === 0) return [];
    if (readLink(`${proc}/ns/mnt`) !== namespace && !isSame(`${proc}/root${folder}`)) return [];
    const command = attempt(() => fs.readFileSync(`${proc}/comm`, 'utf8').trimEnd());
    return command === undefined ? [] : { pid, command, cwd, files, sockets };
  });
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
