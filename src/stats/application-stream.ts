import { constants } from 'node:fs';
import { newAttr, now, withSize } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { CACHE_NOTHING, type Attr, type Handle } from '../vfs/types.js';
import { ChangeCounter } from './change-counter.js';
import type { Owner } from './generated-file.js';
import { LogBuffer, LogReader } from './log-buffer.js';
import type { MemoryFile } from './snapshot-handle.js';

/** A log that only the application writes to. */
export class ApplicationStream implements MemoryFile {
  readonly caching = CACHE_NOTHING;
  readonly changes = new ChangeCounter();
  readonly announcesAll = true;
  private readonly attr: Attr;
  readonly log: LogBuffer;

  constructor(
    private readonly location: string,
    size: number,
    owner?: Owner,
  ) {
    this.attr = newAttr(constants.S_IFREG | 0o444, owner);
    this.log = new LogBuffer(size);
  }

  path(): string {
    return this.location;
  }

  getattr(): Attr {
    return withSize(this.attr, this.log.end - this.log.start);
  }

  open(flags: number): Handle {
    return writes(flags) ? fail('EACCES') : new LogReader(this, this.log);
  }

  /** How much memory it would hold after `size` more bytes. */
  memoryWith(size: number): number {
    return this.log.memory + this.log.growthFor(size);
  }

  append(data: Buffer): void {
    this.log.append(data);
    this.attr.mtime = this.attr.ctime = now();
    this.changes.announce();
  }
}
