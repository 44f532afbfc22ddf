/** The names that livefs puts in the source for a moment: `.livefs-PID-RANDOM.KIND`. The mount hides them. */
import { randomBytes } from 'node:crypto';

export type TemporaryKind = 'new' | 'dir' | 'redo';

const NAME = /^\.livefs-(\d+)-[0-9a-f]{16}\.(new|dir|redo)$/;
const run = randomBytes(4).toString('hex');
let count = 0;

export function temporaryName(kind: TemporaryKind): string {
  return `.livefs-${process.pid}-${run}${(count++ >>> 0).toString(16).padStart(8, '0')}.${kind}`;
}

export const withKind = (name: string, kind: TemporaryKind): string => name.replace(/\w+$/, kind);
export const isTemporaryName = (name: string): boolean => name.startsWith('.livefs-') && NAME.test(name);

export function parseTemporaryName(name: string): { pid: number; kind: TemporaryKind } | undefined {
  const [, pid, kind] = NAME.exec(name) ?? [];
  return kind ? { pid: Number(pid), kind: kind as TemporaryKind } : undefined;
}
