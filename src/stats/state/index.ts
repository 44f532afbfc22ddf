/**
 * What outlasts a mount: a log of changes. Each is written before it is acknowledged, so a killed
 * server loses none, and is synced within a second. When the log has grown, it is written afresh
 * from what the features hold, while their changes go on into both files.
 */
import fs from 'node:fs';
import { promisify } from 'node:util';
import { due, sliced, type Steps } from '../../metrics/steps.js';
import { asNamed } from '../../sys/covered.js';
import type { Activity } from '../../vfs/activity.js';
import { SERVER } from '../../vfs/attr.js';
import { attempt, codeOf, messageOf, Refusal } from '../../vfs/errors.js';
import { StateFolder } from './folder.js';
import { encodeChange, encodeHeader, HEADER_SIZE, type Change, type Item } from './format.js';

export type { Change, Item };
export type Entry = readonly [change: Change, body?: Buffer];

const [fsync, fdatasync] = [promisify(fs.fsync), promisify(fs.fdatasync)];
/** Half of the stated second, which leaves the rest for the sync itself. */
const SYNC_AFTER_MS = 500;
const RETRY_MS = 2000;
const SLACK = 4 << 20;
const REQUESTS_KEPT = 1024;

export interface StateSettings {
  readonly state?: string;
  /** This server may be replaced under a mount that stays: streams are kept too, and writes whose last close is awaited. */
  readonly restartable?: boolean;
  /** This server replaces another under the same mount, so the kernel's request numbers still hold. */
  readonly resumed?: boolean;
}

class LogFile {
  synced = 0;
  /** Once a record is missing, no later one may follow. */
  failure?: Error;

  constructor(
    readonly fd: number,
    public size = HEADER_SIZE,
  ) {}

  append(record: Buffer): void {
    if (this.failure) return;
    try {
      for (let at = 0; at < record.length;) at += fs.writeSync(this.fd, record, at, record.length - at, this.size + at);
      this.size += record.length;
    } catch (error) {
      this.failure = error as Error;
    }
  }

  noteSynced(size: number): void {
    fs.writeSync(this.fd, encodeHeader((this.synced = size)), 0, HEADER_SIZE, 0);
  }
}

export class State {
  private file?: LogFile;
  private next?: LogFile;
  private freshSize = 0;
  private readonly sources: (() => Iterable<Entry>)[] = [];
  private timer?: NodeJS.Timeout;
  private maintenance = Promise.resolve();
  private compacting?: Promise<void>;
  private complained = false;
  private closed = false;

  private constructor(
    private readonly folder: StateFolder,
    private readonly activity: Activity,
    /** What the last mount left. It is emptied by `start`. */
    readonly found: Map<string, Item>,
    private requests: number[],
  ) {}

  static async open(path: string, resumed: boolean, activity: Activity): Promise<State> {
    const name = asNamed(path);
    try {
      const folder = await StateFolder.open(path);
      const { items, requests, torn, damage } = folder.read(activity.log);
      if (damage) activity.failed(new Refusal('EIO', '', damage), SERVER);
      if (torn > 0)
        activity.log.warn({ state: name }, `a crash cut the state's last ${torn} bytes short; all before them is used`);
      const state = new State(folder, activity, items, resumed ? requests.slice(-REQUESTS_KEPT) : []);
      // Callers are waiting, so the log goes on where it ends, and is written afresh while they are served.
      if (resumed) state.file = attempt(() => new LogFile(...folder.reopen(torn)));
      return state;
    } catch (error) {
      throw new Error(
        `cannot use the state folder ${name}: ${messageOf(error)}${messageOf(error).includes('; ') ? '' : '; name another'}`,
      );
    }
  }

  /** False while the disk refuses, and changes are held only in memory. */
  get saving(): boolean {
    return this.file !== undefined && !this.file.failure;
  }

  /** `list` gives changes that would build all that a feature holds. Each must be true at the moment it is given. */
  addSource(list: () => Iterable<Entry>): void {
    this.sources.push(list);
  }

  /** Call it once the features have taken what was found. A full disk does not stop a mount, but any other fault does. */
  async start(): Promise<void> {
    this.found.clear();
    if (this.file) return this.schedule(SYNC_AFTER_MS);
    await this.compact().catch((error: unknown) => {
      if (!['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? ''))
        throw new Error(`cannot write to the state folder: ${messageOf(error)}; name one that the server's user owns`);
      this.failed(error);
    });
  }

  /** Whether a request that the kernel sent again is among the latest that were applied. */
  wasApplied(request: number): boolean {
    return this.requests.includes(request);
  }

  /** Never throws: stats are needed most when the disk is full. */
  write(change: Change, body?: Buffer): void {
    if (this.closed || !(this.file ?? this.next)) return;
    const record = encodeChange(change, body);
    this.file?.append(record);
    this.next?.append(record);
    if (change.request !== undefined && this.requests.push(change.request) > REQUESTS_KEPT * 2)
      this.requests = this.requests.slice(-REQUESTS_KEPT);
    if (this.file?.failure) this.failed(this.file.failure);
    else this.schedule(SYNC_AFTER_MS);
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    await this.maintenance;
    await this.compacting;
    try {
      if (!this.saving) await this.compact();
      await this.sync();
      // The second is for the header, by which any later shortening shows as damage.
      if (this.file) await fdatasync(this.file.fd);
    } catch (error) {
      throw new Error(`the latest publications could not be saved: ${messageOf(error)}`);
    } finally {
      if (this.file) fs.closeSync(this.file.fd);
      this.folder.close();
    }
  }

  private schedule(ms: number): void {
    if (this.closed) return;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.maintenance = this.maintenance.then(() => this.maintain()).catch((error: unknown) => this.failed(error));
    }, ms).unref();
  }

  /** Syncs go on during a compaction, which can take longer than a second. */
  private async maintain(): Promise<void> {
    if (!this.saving || (this.file?.size ?? 0) > this.freshSize * 2 + SLACK)
      this.compacting ??= this.compact()
        .catch((error: unknown) => this.failed(error))
        .finally(() => (this.compacting = undefined));
    await this.sync();
  }

  private async sync(): Promise<void> {
    const { file } = this;
    if (!file || file.size === file.synced) return;
    const { size } = file;
    try {
      await fdatasync(file.fd);
      file.noteSynced(size);
    } catch (error) {
      // After a failed sync the kernel drops the pages, so a second try would prove nothing.
      throw (file.failure = error as Error);
    }
  }

  private failed(error: unknown): void {
    if (!this.complained && !this.saving) {
      this.activity.gaveUp('', SERVER, 'the state cannot be saved, and is held in memory until it can', error);
      this.complained = true;
    }
    this.schedule(RETRY_MS);
  }

  private *fill(next: LogFile): Steps<void> {
    const records = this.requests.map((request) => encodeChange({ request }));
    const flush = () => next.append(Buffer.concat(records.splice(0)));
    for (const list of this.sources)
      for (const [change, body] of list()) {
        records.push(encodeChange(change, body));
        if (!due(16 + ((body?.length ?? 0) >> 10))) continue;
        flush();
        if (next.failure) return;
        yield;
      }
    flush();
  }

  private async compact(): Promise<void> {
    const next = (this.next = new LogFile(this.folder.beginNext()));
    try {
      await sliced(this.fill(next));
      // The header may promise this much already, since the file gets its name only after the sync.
      next.noteSynced(next.size);
      await fdatasync(next.fd);
      if (next.failure) throw next.failure;
      this.folder.adoptNext();
    } catch (error) {
      fs.closeSync(next.fd);
      attempt(() => this.folder.discardNext());
      throw error;
    } finally {
      this.next = undefined;
    }
    const old = this.file;
    [this.file, this.freshSize] = [next, next.synced];
    // A sync of the old file may be under way.
    if (old) void this.maintenance.then(() => fs.close(old.fd, () => undefined));
    if (this.complained) this.activity.log.info('the state is saved again');
    this.complained = false;
    this.schedule(0);
    await fsync(this.folder.fd);
  }
}
