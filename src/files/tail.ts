import type { Splice } from '../change/change.js';
import { helper } from '../sys/linux/helper.js';
import { recorded } from '../vfs/checkpoint.js';
import { within } from '../vfs/later.js';
import type { FileListener } from './listener.js';
import type { LiveFile } from './live-file.js';

const ASK_MS = 2000;

/**
 * A reader like `tail -f`. It asks what kind of filesystem its file is on, and on FUSE it then watches
 * the size. It would miss a file that is emptied and has grown back between two looks, so the next
 * look after a truncation shows the size that the file was cut to.
 */
export class Tail implements FileListener {
  @recorded private accessor cutTo: number | undefined;

  constructor(
    readonly pid: number,
    cutTo?: number,
  ) {
    this.cutTo = cutTo;
  }

  toRecord() {
    return ['tail', this.pid, this.cutTo] as const;
  }

  get unsettled(): boolean {
    return this.cutTo !== undefined;
  }

  follow({ start, end, length, truncation }: Splice): void {
    if (start < end && (truncation ?? length === 0)) this.cutTo = Math.min(start, this.cutTo ?? start);
  }

  takeCut(): number | undefined {
    const { cutTo } = this;
    this.cutTo = undefined;
    return cutTo;
  }
}

/** Whether the file has readers, and all of them are tails that have come to `size`. */
export async function onlyTailsAt(file: LiveFile, size: number): Promise<boolean> {
  const readers = () => [...file.handles].filter(({ role, current }) => role === 'reader' && current);
  const areTails = () => readers().length > 0 && readers().every(({ tail }) => tail);
  if (!areTails()) return false;
  const pids = readers().map(({ claim }) => claim.pid);
  const asked = helper.run('haveReadTo', String(file.source.table.numberOf(file.inode)), size, pids);
  return (await within(ASK_MS, asked, () => false)) === true && areTails();
}
