import { OWN_PREFIX, singleSeries, type Family } from '../metrics/model.js';
import { LogBuffer, LogReader } from '../stats/log-buffer.js';
import { reads, writes } from '../vfs/flags.js';
import { spell } from '../vfs/names.js';
import type { Handle } from '../vfs/types.js';
import { Publication } from './publication.js';

/** `streams/`: a bounded log. Every write appends, and truncating does nothing, so no follower misses a line. */
export class StreamFile extends Publication {
  private readonly log = new LogBuffer(this.board.limits.streamSize);

  protected get size(): number {
    return this.log.end - this.log.start;
  }

  protected override get memory(): number {
    return this.log.memory;
  }

  protected familiesAt(): Family[] {
    return [];
  }

  protected override ownFamilies(): Family[] {
    const stream = spell(this.location.slice(this.location.indexOf('/') + 1));
    return [
      singleSeries(
        `${OWN_PREFIX}stream_lines_total`,
        'counter',
        'Lines written to a stream.',
        [['stream', stream]],
        this.log.lines,
      ),
    ];
  }

  protected openHandle(flags: number): Handle {
    if (this.blank) this.updated([]);
    const reader = new LogReader(this, this.log);
    if (!writes(flags)) return reader;
    const write = (data: Buffer) => this.append(data);
    if (reads(flags)) return Object.assign(reader, { write });
    return {
      node: this,
      io: 'direct',
      write,
      path: () => this.path(),
      attr: () => this.getattr(),
      release: () => undefined,
    };
  }

  protected truncate(): void {
    // See above.
  }

  private append(data: Buffer): number {
    this.revive();
    const growth = this.log.growthFor(data.length);
    this.board.countBytes(this.location, growth);
    this.board.bytes -= growth;
    this.log.append(data);
    this.updated([]);
    return data.length;
  }
}
