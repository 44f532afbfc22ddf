/** What follows in its append log when appends have been put back into a truncated file. */
import type { Changes } from '../change/apply.js';
import { Spliced } from '../change/intent.js';
import type { AppendLog, Numbers } from './append-log.js';

export class KeptInPlace extends Spliced {
  constructor(
    changes: Changes,
    change: Spliced['change'],
    private readonly log: AppendLog,
    /** They follow each other from the offset `at` on. */
    private readonly kept: Numbers,
    private readonly at: number,
  ) {
    super(changes, change);
  }

  override toRecord() {
    return ['kept in place', this.change.inode, this.change.splice, this.log, this.kept, this.at] as const;
  }

  override tookEffect(): void {
    super.tookEffect();
    this.log.place(this.kept, this.at);
  }
}
