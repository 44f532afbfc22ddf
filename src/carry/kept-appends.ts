/** What follows in its append log when appends have been put back into a truncated file. */
import type { Outcome } from '../files/intent.js';
import type { Splice } from '../files/listener.js';
import type { LiveFile } from '../files/live-file.js';
import type { AppendLog, Numbers } from './append-log.js';

export class KeptInPlace implements Outcome {
  constructor(
    private readonly file: LiveFile,
    private readonly splice: Splice,
    private readonly log: AppendLog,
    /** They follow each other from the offset `at` on. */
    private readonly kept: Numbers,
    private readonly at: number,
  ) {}

  toRecord() {
    return ['kept in place', this.file.inode, this.splice, this.log, this.kept, this.at] as const;
  }

  tookEffect(): void {
    this.file.afterSplice(this.splice);
    this.log.place(this.kept, this.at);
  }
}
