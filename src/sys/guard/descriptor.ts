/** A descriptor on a filesystem that can hang: how its calls get there, and what it takes to open it again. */
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { SystemError } from '../errno.js';
import { routes, type Route } from '../routes.js';
import { newDoubt, type FileIdentity } from './recover.js';
import { pinSection, runningSection } from './section.js';
import type { CallOptions, Volume } from './volume.js';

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
    if (name !== 'repoint') this.checkFound();
    const other = name === 'repoint' ? descriptorAt(args[0]) : undefined;
    const result = this.volume.call(name, [this.fd, ...args], this.optionsFor(name, other?.origin.path ?? args[1]));
    if (other) [this.volume, this.origin, this.isLost] = [other.volume, { ...other.origin }, other.isLost];
    return result;
  }

  later<T>(job: () => Promise<T>): Promise<T> {
    return this.volume.later(() => (this.checkFound(), job()));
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
  fstatSync: (descriptor): unknown => Object.setPrototypeOf(descriptor.call('fstat', []), fs.Stats.prototype as object),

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
