/** Each user's share of `--max-files` and `--max-total-size`. */
import { Quota } from '../vfs/quotas.js';
import type { PublicationStore } from './store.js';

/** What one user holds besides publications: drafts, and the files and totals of attached programs. */
export class UserBudget {
  readonly own = { files: 0, bytes: 0 };

  constructor(
    private readonly store: PublicationStore,
    readonly uid: number,
  ) {}

  /** These two check nothing. */
  addFiles(more: number): void {
    this.own.files += more;
    this.store.files += more;
  }

  addBytes(more: number): void {
    this.own.bytes += more;
    this.store.bytes += more;
  }

  countFile(path: string): void {
    this.store.countFile(path, this);
    this.own.files++;
  }

  countBytes(path: string, more: number): void {
    this.store.countBytes(path, more, this);
    this.own.bytes += more;
  }
}

export class Budgets {
  readonly files: Quota;
  readonly bytes: Quota;
  private readonly byUser = new Map<number, UserBudget>();

  constructor(private readonly store: PublicationStore) {
    const quota = (field: 'files' | 'bytes', total: number, option: string) => {
      const cure = `raise --${option}`;
      const made = new Quota({
        unit: `published ${field}`,
        code: 'ENOSPC',
        cure,
        total: () => total,
        inUse: () => store[field],
      });
      made.countWith((add) => this.byUser.forEach(({ own }, uid) => add(uid, own[field])));
      return made;
    };
    this.files = quota('files', store.limits.maxFiles, 'max-files');
    this.bytes = quota('bytes', store.limits.maxTotalSize, 'max-total-size');
  }

  of(uid: number): UserBudget {
    const budget = this.byUser.get(uid) ?? new UserBudget(this.store, uid);
    this.byUser.set(uid, budget);
    return budget;
  }
}
