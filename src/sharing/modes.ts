/** The decision at the heart of share modes: may these two opens of one file exist together? */

export const READ = 1;
export const WRITE = 2;
export const DELETE = 4;
export const EVERYTHING = READ | WRITE | DELETE;

/** What an open does, and what it lets others do meanwhile. Both are sets of rights. */
export interface Terms {
  readonly access: number;
  readonly share: number;
}

export function compatible(a: Terms, b: Terms): boolean {
  return (a.access & ~b.share) === 0 && (b.access & ~a.share) === 0;
}

export const SHARE_MODES = {
  open: { reader: EVERYTHING, writer: EVERYTHING },
  'no-delete': { reader: READ | WRITE, writer: READ | WRITE },
  'single-writer': { reader: EVERYTHING, writer: READ },
  'rw-lock': { reader: READ, writer: 0 },
  exclusive: { reader: 0, writer: 0 },
} as const;

export type ShareMode = keyof typeof SHARE_MODES;

/** The share set of an open, under the rules of all the names that its file has. */
export function shareUnder(modes: ShareMode[], access: number): number {
  return modes.reduce<number>(
    (share, mode) => share & SHARE_MODES[mode][access & WRITE ? 'writer' : 'reader'],
    EVERYTHING,
  );
}

/** The names of the sets, by value. */
export const SET_NAMES = ['none', 'r', 'w', 'rw', 'd', 'rd', 'wd', 'rwd'];

export function nameOfSet(set: number): string {
  return SET_NAMES[set] ?? 'none';
}
