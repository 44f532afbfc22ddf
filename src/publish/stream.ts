import { LogBuffer, LogReader } from '../stats/log-buffer.js';
import { reads, writes } from '../vfs/flags.js';
import type { Caller, Handle, Transfer } from '../vfs/types.js';
import { NOTHING, Publication, type Parsed } from './publication.js';

/** `streams/`: a bounded log. Every write appends, and truncating does nothing, so no follower misses a line. */
export class StreamFile extends Publication {
  override readonly log = new LogBuffer(this.store.limits.streamSize, true);

  protected get size(): number {
    return this.log.end - this.log.start;
  }

  override get memory(): number {
    return this.log.memory;
  }

  override get lines(): number {
    return this.log.lines;
  }

  snapshot(): Buffer {
    return this.log.slice(this.log.start);
  }

  protected parse(): Parsed {
    return NOTHING;
  }

  protected keep(content: Buffer, lines = 0): boolean {
    this.log.append(content);
    this.log.lines = lines;
    return true;
  }

  protected truncated(): undefined {
    return undefined;
  }

  protected openHandle(flags: number, caller: Caller): Handle {
    if (this.blank) this.append(Buffer.alloc(0), caller);
    const reader = new LogReader(this, this.log);
    if (!writes(flags)) return reader;
    const write = (data: Buffer, _offset: number, transfer: Transfer) => this.append(data, transfer.caller);
    if (reads(flags)) return Object.assign(reader, { write });
    return {
      node: this,
      io: 'direct',
      write,
      path: () => this.path(),
      attr: () => this.getattr(),
      release: () => undefined,
      progress: () => true,
      resume: () => undefined,
    };
  }

  private append(data: Buffer, caller: Caller): number {
    if (this.store.saver?.hasTaken(caller)) return data.length;
    const isNew = this.revive() || this.blank;
    const growth = this.log.growthFor(data.length);
    this.store.countBytes(this.location, growth, this);
    this.store.bytes -= growth;
    this.log.append(data);
    this.updated(true);
    if (isNew) this.store.saver?.changed(this, caller);
    else if (this.present) this.store.saver?.extended(this, caller, data);
    return data.length;
  }
}
