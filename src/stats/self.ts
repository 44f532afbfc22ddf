/** The reports under `self/`. A user other than the mount's own, or root, sees only the rows that are theirs. */
import type { LiveFile } from '../passthrough/live-file.js';
import type { Source } from '../passthrough/source.js';
import type { Range } from '../sharing/ranges.js';
import { nameOfSet } from '../sharing/modes.js';
import type { Claim } from '../sharing/share-table.js';
import { sizeOf } from '../sys/io.js';
import { END_OF_FILE } from '../sys/linux/locks.js';
import { identify } from '../sys/process.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { SERVER } from '../vfs/attr.js';
import { attempt } from '../vfs/errors.js';
import { appends, reads, writes } from '../vfs/flags.js';
import { spell } from '../vfs/names.js';
import type { Caller } from '../vfs/types.js';
import { keyValues, rounded, table, type Row } from './format.js';
import { report, tableReport, valuesReport, type Report } from './reports.js';

export const LOCK_COLUMNS = ['path', 'kind', 'state', 'access', 'share', 'range', 'pid', 'command', 'seconds'];
const BUSIEST = 20;

/** Something to report, before it is known who asks. */
interface Item extends Actor {
  readonly since: number;
  readonly row: Row;
}

const seesAll = (reader: Caller) => reader.uid === 0 || reader.uid === SERVER.uid;

function rowsFor(reader: Caller, items: Item[]): Row[] {
  const processes = new Map<number, Row>();
  return items
    .filter(({ uid }) => seesAll(reader) || uid === reader.uid)
    .map(({ pid, since, row }) => {
      const who = processes.get(pid) ?? identify(pid);
      processes.set(pid, who);
      return { ...row, ...who, seconds: rounded((Date.now() - since) / 1000, 1) };
    });
}

function lockItems(file: LiveFile): Item[] {
  const path = spell(file.inode.path());
  const share = (state: string) => (claim: Claim) => {
    const { uid, pid, since } = claim;
    return {
      uid,
      pid,
      since,
      row: { path, kind: 'share', state, access: nameOfSet(claim.access), share: nameOfSet(claim.share), range: null },
    };
  };
  const items: Item[] = [
    ...[...file.shares.holders].map(share('held')),
    ...[...file.shares.waiters.keys()].map(share('waiting')),
  ];
  for (const { kind, holdings, waiters } of file.lockState ? [file.lockState.flock, file.lockState.fcntl] : []) {
    const add = (state: string, { type, start, end }: Range, uid: number, pid: number, since: number) => {
      const range = `${start}-${end === END_OF_FILE ? 'EOF' : end}`;
      items.push({
        uid,
        pid,
        since,
        row: { path, kind, state, access: type === 'read' ? 'r' : 'w', share: null, range },
      });
    };
    for (const { ranges, handle, pid, since } of holdings.values())
      for (const range of ranges) add('held', range, handle.claim.uid, pid, since);
    for (const [{ range, handle, pid }, { since }] of waiters) add('waiting', range, handle.claim.uid, pid, since);
  }
  // An open that shares everything is no lock, unless it keeps someone waiting.
  return file.shares.waiters.size > 0 ? items : items.filter(({ row }) => row.share !== 'rwd');
}

function rewriteItems(file: LiveFile): Item[] {
  return [...file.stages].map((stage) => {
    const state = stage.failure ? 'failed' : stage.committing ? 'committing' : stage.published ? 'published' : 'staged';
    const row = {
      path: spell(file.inode.path()),
      state,
      bytes: sizeOf(stage.fd),
      carried: stage.published ? 0 : (attempt(() => stage.owed) ?? 0),
    };
    return { uid: stage.uid, pid: stage.pid, since: stage.since, row };
  });
}

function handleItems({ handles }: Activity): Item[] {
  return [...handles].map(([handle, { uid, pid, since, flags }]) => {
    const access = `${reads(flags) ? 'r' : ''}${writes(flags) ? (appends(flags) ? 'a' : 'w') : ''}`;
    return { uid, pid, since, row: { path: spell(handle.path()), access, uid } };
  });
}

function opRows({ ops }: Activity): Row[] {
  return [...ops]
    .filter(([, { count }]) => count > 0)
    .sort(([, a], [, b]) => b.count - a.count)
    .map(([op, { count, errors, seconds, slowest }]) => ({
      op,
      count,
      errors,
      mean_us: rounded((seconds / count) * 1e6, 1),
      max_us: rounded(slowest * 1e6, 1),
    }));
}

export function selfReports(
  activity: Activity,
  status: () => Row,
  source: () => Source | undefined,
): Record<string, Report> {
  const perFile = (items: (file: LiveFile) => Item[]) => (reader: Caller) =>
    rowsFor(reader, [...(source()?.files ?? [])].flatMap(items));
  const io = (reader: Caller) => ({
    read_bytes: activity.bytesRead,
    written_bytes: activity.bytesWritten,
    files: seesAll(reader)
      ? activity.busiest(BUSIEST).map(([path, traffic]) => ({ path: spell(path), ...traffic }))
      : [],
  });
  const errors = (reader: Caller) =>
    activity.refusals
      .filter(({ uid }) => seesAll(reader) || uid === reader.uid)
      .map(({ time, path, pid, code, reason }) => ({ time, path, pid, code, reason }));
  return {
    status: valuesReport(status),
    ops: tableReport(['op', 'count', 'errors', 'mean_us', 'max_us'], () => opRows(activity)),
    io: report(
      io,
      ({ files, ...totals }) => `${keyValues(totals)}\n${table(['path', 'opens', 'read', 'written'], files)}`,
    ),
    handles: tableReport(['path', 'access', 'uid', 'pid', 'command', 'seconds'], (reader) =>
      rowsFor(reader, handleItems(activity)),
    ),
    locks: tableReport(LOCK_COLUMNS, perFile(lockItems)),
    rewrites: tableReport(['path', 'state', 'bytes', 'carried', 'pid', 'command', 'seconds'], perFile(rewriteItems)),
    errors: tableReport(['time', 'path', 'pid', 'code', 'reason'], errors),
  };
}
