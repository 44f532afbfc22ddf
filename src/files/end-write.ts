import fs from 'node:fs';
import { positionOf, sizeOf } from '../sys/io.js';
import type { Space } from '../sys/space.js';
import { checkpoint, recorded } from '../vfs/checkpoint.js';
import type { Caller } from '../vfs/types.js';

/**
 * A write at the end of a file, which must not be made twice. It is committed first, with where the end was. If the
 * server is then killed, the next sees how much of it was written: a descriptor that appends moves with its own
 * writes alone, whatever others append.
 */
export class EndWrite {
  /** Whether `written` is all that will be, and everyone has heard of it. */
  @recorded accessor complete = false;
  @recorded accessor written = 0;

  constructor(
    private readonly fd: number,
    private readonly appending: boolean,
    readonly start: number,
  ) {}

  toRecord() {
    return ['end write', this.fd, this.appending, this.start, this.complete, this.written] as const;
  }

  /** For a later server, before anything else happens to the file. */
  measure(): void {
    this.written = Math.max((this.appending ? positionOf(this.fd) : sizeOf(this.fd)) - this.start, 0);
  }

  /** Writes what is still to be written, and gives the count of all of it. */
  run(space: Space, data: Buffer): number {
    const { fd, appending, start } = this;
    const from = (this.written = Math.min(this.written, data.length));
    checkpoint.commit();
    try {
      if (from < data.length)
        this.written += space.run(() =>
          fs.writeSync(fd, data, from, data.length - from, appending ? null : start + from),
        );
    } catch (error) {
      if (from === 0) throw error;
    } finally {
      this.complete = true;
    }
    return this.written;
  }
}

/** Whether an earlier server has written any of what the caller asks for. */
export const hasBegun = ({ noted }: Caller): boolean => noted instanceof EndWrite && noted.written > 0;
