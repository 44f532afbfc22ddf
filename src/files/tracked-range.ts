import type { Splice } from '../change/change.js';
import { recorded } from '../vfs/checkpoint.js';
import { moved, type FileListener } from './listener.js';

/** The bytes that an edit or a drain is about. It moves with them when the file changes. */
export class TrackedRange implements FileListener {
  readonly unsettled = true;
  /** Set once a change has reached into it. */
  @recorded accessor disturbed = false;
  /** Set once a share mode has refused a reader, who may have been feeding the edit. */
  @recorded accessor readRefused = false;
  @recorded accessor start: number;
  @recorded accessor end: number;

  constructor(start: number, end: number) {
    this.start = start;
    this.end = end;
  }

  toRecord() {
    const { start, end, disturbed, readRefused } = this;
    return ['range', { start, end, disturbed, readRefused }] as const;
  }

  follow(splice: Splice): void {
    if (splice.start >= this.end) return;
    if (splice.end > this.start) this.disturbed = true;
    if (splice.start <= this.start) this.start = this.disturbed ? splice.start : moved(this.start, splice);
    this.end = moved(this.end, splice);
  }

  readerRefused(): void {
    this.readRefused = true;
  }
}
