/** A descriptor on a filesystem that can hang: how its calls get there, and what it takes to open it again. */
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import type { Stat } from '../disk.js';
import { SystemError } from '../errno.js';
import { routes, type Route } from '../routes.js';
import { newDoubt, type FileIdentity } from './recover.js';
import { openSection, pinSection, runningSection, withoutOutcome } from './section.js';
import type { CallOptions, Volume } from './volume.js';

const MOMENT_MS = 20;
const CHANGING = new Set(['write', 'ftruncate', 'fchmod', 'repoint']);
/** Calls whose outcomes a later run must see as the first did. */
const REMEMBERED = new Set([...CHANGING, 'fstat']);

export interface Origin {
  /** Relative to the source. */
  path: string;
  flags: number;
  /** Known where it may have to be opened again. */
  file?: FileIdentity;
}

export class Descriptor implements Route {
  /** Set when its filesystem has returned without its file. */
  isLost = false;
  private seen?: { readonly stat: Stat; readonly changes: number; readonly at: number };
  /** The last append, if it has not been seen to arrive. */
  private doubt?: { readonly data: Buffer; readonly size: Float64Array };

  constructor(
    readonly fd: number,
    public volume: Volume,
    public origin: Origin,
  ) {
    routes.set(fd, this);
  }

  get mayBeReopened(): boolean {
    return this.origin.file !== undefined;
  }

  call(name: string, args: unknown[]): unknown {
    if (name === 'repoint') return this.repoint(args[0] as number);
    this.checkFound();
    return this.volume.call(name, [this.fd, ...args], this.optionsFor(name, args[1]));
  }

  later<T>(job: () => Promise<T>): Promise<T> {
    return this.volume.later(() => (this.checkFound(), job()));
  }

  /** Work that cannot be set aside makes do with an answer from a moment ago, if nothing was changed since. */
  stat(ask: () => Stat): Stat {
    const { seen, volume } = this;
    if (!openSection() && seen?.changes === volume.changes && performance.now() < seen.at + MOMENT_MS) return seen.stat;
    const stat = ask();
    this.seen = { stat, changes: volume.changes, at: performance.now() };
    return stat;
  }

  share(fd: number): void {
    new Descriptor(fd, this.volume, { ...this.origin });
  }

  checkFound(): void {
    if (this.isLost) throw new SystemError('ESTALE', 'the source has returned without this file');
  }

  /** Closing can hang too, and nothing needs its outcome: whatever must be durable has been synced. */
  close(): void {
    const section = runningSection();
    const made = section?.steps.find(({ outcome, changes }) => changes && outcome?.value === this);
    // The next run is given the file that this one created.
    if (made && section?.stall) return;
    if (made) section?.steps.splice(section.steps.indexOf(made), 1);
    if (routes.get(this.fd) !== this) return;
    routes.delete(this.fd);
    this.volume.post('close', [this.fd]);
  }

  append(data: Buffer): number {
    this.checkFound();
    const options = this.optionsFor('write', 'end');
    if (this.mayBeReopened && !this.doubt?.data.equals(data))
      this.doubt = { data: Buffer.from(data), size: newDoubt() };
    const count = this.doubt
      ? this.volume.call('appendOnce', [this.fd, data, this.doubt.size], {
          ...options,
          discard: () => (this.doubt = undefined),
        })
      : this.volume.call('write', [this.fd, data, null], options);
    this.doubt = undefined;
    // Others are told of an append, and must not hear of it twice.
    pinSection();
    return count as number;
  }

  /** This closes what it had open, which can hang. A `source` on the same thread is not closed before it is done. */
  private repoint(source: number): void {
    const other = descriptorAt(source);
    const call = () => this.volume.call('repoint', [this.fd, source], this.optionsFor('repoint', other?.origin.path));
    if (other?.volume === this.volume) withoutOutcome(call);
    else call();
    if (other) [this.volume, this.origin, this.isLost] = [other.volume, { ...other.origin }, other.isLost];
    else routes.delete(this.fd);
  }

  private optionsFor(name: string, detail: unknown): CallOptions {
    const key = REMEMBERED.has(name) ? `${name}\0${this.origin.path}\0${String(detail)}` : undefined;
    return { key, changes: CHANGING.has(name) };
  }
}

export const descriptorAt = (fd: unknown): Descriptor | undefined => routes.get(fd as number) as Descriptor | undefined;
export const descriptors = (): Descriptor[] => [...routes.values()] as Descriptor[];

type Routed = (descriptor: Descriptor, ...args: never[]) => unknown;

const NODE_CALLS: Partial<Record<keyof typeof fs, Routed>> = {
  closeSync: (descriptor) => descriptor.close(),
  ftruncateSync: (descriptor, size: number) => descriptor.call('ftruncate', [size]),
  fchmodSync: (descriptor, mode: number) => descriptor.call('fchmod', [mode]),
  fstatSync: (descriptor): unknown => Object.setPrototypeOf(descriptor.call('fstat', []), fs.Stats.prototype),

  readSync: (descriptor, into: Buffer, start: number, size: number, offset: number | null) =>
    (descriptor.call('read', [size, offset]) as Buffer).copy(into, start),

  writeSync(descriptor, given: Buffer | string, start?: number, size?: number, offset?: number | null) {
    const data = typeof given === 'string' ? Buffer.from(given) : given.subarray(start).subarray(0, size);
    return typeof offset === 'number' ? descriptor.call('write', [data, offset]) : descriptor.append(data);
  },
};

let replaced = false;

/**
 * Features make a few of Node's own calls on descriptors. Those are replaced here, once there is a filesystem that
 * can hang, so that no call can be forgotten and a server on a local disk runs Node's as they are.
 */
export function routeNodeCalls(): void {
  if (replaced) return;
  replaced = true;
  const calls = fs as unknown as Record<string, (...args: unknown[]) => unknown>;
  for (const [name, routed] of Object.entries(NODE_CALLS)) {
    const direct = calls[name] as (...args: unknown[]) => unknown;
    calls[name] = (fd, ...args) => {
      const descriptor = descriptorAt(fd);
      return descriptor ? routed(descriptor, ...(args as never[])) : direct(fd, ...args);
    };
  }
  syncBuiltinESMExports();
}
