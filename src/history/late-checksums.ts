/** Content that was moved, linked or copied off this thread has not been read. It gets its checksum between requests. */
import { setImmediate as yieldToLoop, setTimeout as sleep } from 'node:timers/promises';
import { answering } from '../sys/guard/index.js';
import { codeOf } from '../vfs/errors.js';
import { checksumOf } from './checksum.js';
import { withBytes } from './stored-version.js';
import type { Entry, Version } from './version.js';

/** It waits for a run of deletions to end, and for a scratch file to be pushed out by the next. */
const QUIET_MS = 50;
const SLICE_MS = 1;

export class LateChecksums {
  private waiting: Entry[] = [];
  private working = false;
  private lastAdded = 0;

  constructor(
    private readonly isKept: (entry: Entry) => boolean,
    private readonly versionOf: (entry: Entry) => Version | undefined,
    private readonly record: (entry: Entry, crc32: number) => void,
    private readonly failed: (error: unknown) => void,
  ) {}

  add(entry: Entry): void {
    this.waiting.push(entry);
    this.lastAdded = performance.now();
    if (this.working) return;
    this.working = true;
    setTimeout(() => void this.work().catch(this.failed), QUIET_MS).unref();
  }

  stop(): void {
    this.waiting = [];
  }

  private async work(): Promise<void> {
    let sliceStart = 0;
    try {
      for (let entry; (entry = this.waiting.pop());) {
        if (this.isKept(entry) && performance.now() - sliceStart > SLICE_MS) {
          await (performance.now() - this.lastAdded < QUIET_MS ? sleep(QUIET_MS, 0, { ref: false }) : yieldToLoop());
          await answering('');
          sliceStart = performance.now();
        }
        if (this.isKept(entry)) await this.sum(entry);
      }
    } finally {
      this.working = false;
    }
  }

  private async sum(entry: Entry): Promise<void> {
    try {
      const version = this.versionOf(entry);
      const sum = version && (await withBytes(version, (bytes) => checksumOf(bytes, version.facts.size)));
      if (sum !== undefined && this.isKept(entry)) this.record(entry, sum);
    } catch (error) {
      if (!codeOf(error)) throw error;
    }
  }
}
