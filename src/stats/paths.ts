/** What both ends of a mount must agree on about the stats tree. */

export const DEFAULT_TIMEOUT_MS = 5000;
export const STATS_FOLDER = '.livefs';
/** Opening this file asks the server to unmount. It is not listed, so that `grep -r` cannot. */
export const UNMOUNT_FILE = '.unmount';
/** Not listed, since `cat self/*` would fail on a folder. */
export const JOBS_FOLDER = 'self/jobs';
/** No program may take these names. It may take those that came later, such as `series`. */
export const BUILT_IN = ['metrics', 'self', 'host', 'values', 'counters', 'textfile', 'streams'];

export function isValidName(name: string): boolean {
  return name !== '' && name !== '.' && name !== '..' && !/[/\0]/.test(name) && Buffer.byteLength(name) <= 255;
}

interface Taken {
  has(path: string): boolean;
  hasFolder(path: string): boolean;
}

export function whyNotTopName(name: string): string | undefined {
  return BUILT_IN.includes(name) || name === STATS_FOLDER
    ? `${name} belongs to livefs; choose another name`
    : undefined;
}

/** Why an application or a config file cannot have a file at `path` in the stats tree, given those it has. */
export function whyNotPath(path: string, taken: Taken): string | undefined {
  return whyNotTopName(path.split('/')[0] ?? '') ?? whyNotOwnPath(path, taken);
}

/** The same in a folder of its own. */
export function whyNotOwnPath(path: string, taken: Taken): string | undefined {
  if (!path.split('/').every(isValidName)) return 'write it like queue/depth: relative, with names of 1 to 255 bytes';
  if (taken.hasFolder(path)) return 'it is a folder of other files';
  const parent = parentsOf(path).find((folder) => taken.has(folder));
  return parent === undefined ? undefined : `${parent} is not a folder that can take files`;
}

function parentsOf(path: string): string[] {
  return [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index));
}

/** The paths that are in use, with what is there. */
export class PathMap<T> {
  private readonly values = new Map<string, T>();
  private readonly folders = new Map<string, number>();

  get size(): number {
    return this.values.size;
  }

  keys(): Iterable<string> {
    return this.values.keys();
  }

  has(path: string): boolean {
    return this.values.has(path);
  }

  hasFolder(path: string): boolean {
    return this.folders.has(path);
  }

  get(path: string): T | undefined {
    return this.values.get(path);
  }

  set(path: string, value: T | undefined): void {
    const step = Number(value !== undefined) - Number(this.values.has(path));
    if (value === undefined) this.values.delete(path);
    else this.values.set(path, value);
    for (const folder of parentsOf(path)) {
      const count = (this.folders.get(folder) ?? 0) + step;
      if (count > 0) this.folders.set(folder, count);
      else this.folders.delete(folder);
    }
  }
}
