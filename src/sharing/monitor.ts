/** `self/locks`, and the metrics of conflicts. */
import { by, type OwnMetrics } from '../metrics/own.js';
import { itemReport, type Item } from '../stats/monitor.js';
import type { Report } from '../stats/reports.js';
import { END_OF_FILE } from '../sys/linux/locks.js';
import { spell } from '../vfs/names.js';
import type { FileLocks } from './file-locks.js';
import { nameOfSet } from './modes.js';
import type { Range } from './ranges.js';
import type { Claim, ShareTable } from './share-table.js';
import type { WaitStats } from './waits.js';

export interface SharedFile {
  readonly shares: ShareTable;
  readonly lockState?: FileLocks;
}

function lockItems({ shares, lockState }: SharedFile): Item[] {
  const path = spell(shares.path());
  const share = (state: string) => (claim: Claim) => {
    const { uid, pid, since } = claim;
    const row = { path, kind: 'share', state, access: nameOfSet(claim.access), share: nameOfSet(claim.share) };
    return { uid, pid, since, row: { ...row, range: null } };
  };
  const items: Item[] = [
    ...[...shares.holders].map(share('held')),
    ...[...shares.waiters.keys()].map(share('waiting')),
  ];
  for (const { kind, holdings, waiters } of lockState ? [lockState.flock, lockState.fcntl] : []) {
    const add = (state: string, { type, start, end }: Range, uid: number, pid: number, since: number) => {
      const range = `${start}-${end === END_OF_FILE ? 'EOF' : end}`;
      const row = { path, kind, state, access: type === 'read' ? 'r' : 'w', share: null, range };
      items.push({ uid, pid, since, row });
    };
    for (const { ranges, handle, pid, since } of holdings.values())
      for (const range of ranges) add('held', range, handle.claim.uid, pid, since);
    for (const [{ range, handle, pid }, { since }] of waiters) add('waiting', range, handle.claim.uid, pid, since);
  }
  // An open that shares everything is no lock, unless it keeps someone waiting.
  return shares.waiters.size > 0 ? items : items.filter(({ row }) => row.share !== 'rwd');
}

export const locksReport = (files: () => Iterable<SharedFile>): Report =>
  itemReport(['path', 'kind', 'state', 'access', 'share', 'range'], () => [...files()].flatMap(lockItems));

export function monitorConflicts({ counter, gauge }: OwnMetrics, share: WaitStats, lock: WaitStats): void {
  const read = (field: keyof WaitStats) => () => by('kind', { share: share[field], lock: lock[field] });
  const conflicts = 'Calls that met a share mode or a lock, and waited or failed.';
  counter('conflicts_total', conflicts, read('conflicts'));
  gauge('waiters', 'Calls that are waiting for a share mode or a lock.', read('waiters'));
  counter('wait_seconds_total', 'Time spent in waits that have ended.', read('seconds'));
}
