/** Where a feature adds its own metrics and its reports under `self/`. Nothing here knows a feature by name. */
import type { OwnMetrics } from '../metrics/own.js';
import { identify } from '../sys/process.js';
import type { Actor } from '../vfs/activity.js';
import { SERVER } from '../vfs/attr.js';
import { rounded, type Row } from './format.js';
import { tableReport, type Report } from './reports.js';

export interface Monitor {
  readonly metrics: OwnMetrics;
  report(name: string, report: Report): void;
}

/** Something that a process has been doing since a time. */
export interface Item extends Actor {
  readonly since: number;
  readonly row: Row;
}

/** A user other than the mount's own, or root, sees only what is theirs. */
export const seesAll = ({ uid }: Pick<Actor, 'uid'>): boolean => uid === 0 || uid === SERVER.uid;
export const visibleTo = <T extends Actor>(reader: Actor, all: T[]): T[] =>
  all.filter(({ uid }) => seesAll(reader) || uid === reader.uid);

/** A table of `columns`, followed by each item's `pid`, `command` and `seconds`. */
export function itemReport(columns: readonly string[], items: () => Item[]): Report {
  return tableReport([...columns, 'pid', 'command', 'seconds'], (reader) => {
    const processes = new Map<number, Row>();
    return visibleTo(reader, items()).map(({ pid, since, row }) => {
      const who = processes.get(pid) ?? identify(pid);
      processes.set(pid, who);
      return { ...row, ...who, seconds: rounded((Date.now() - since) / 1000, 1) };
    });
  });
}
