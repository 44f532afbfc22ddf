import { constants } from 'node:fs';
import { newAttr, now } from '../vfs/attr.js';
import { fail, messageOf, Refusal } from '../vfs/errors.js';
import { reads, writes } from '../vfs/flags.js';
import { after, ensuring, interruptible, recovering, within } from '../vfs/later.js';
import { permits } from '../vfs/permissions.js';
import {
  CACHE_ALL,
  type Attr,
  type AttrChange,
  type Caching,
  type Caller,
  type Handle,
  type Later,
} from '../vfs/types.js';
import { ChangeCounter } from './change-counter.js';
import type { MemoryNode } from './folder.js';
import { KnobHandle } from './knob-handle.js';
import { DEFAULT_TIMEOUT_MS } from './paths.js';
import { SnapshotHandle, type Snapshots } from './snapshot-handle.js';

export const MAX_GENERATED_SIZE = 64 << 20;

export type Owner = Pick<Attr, 'uid' | 'gid'>;

export interface Generator {
  /** Undefined means that the file is no longer there. */
  readonly generate: (caller: Caller) => Later<string | Buffer | undefined>;
  /** Its content depends on who reads it, so no reader is given what was made for another user. */
  readonly perUser?: boolean;
  readonly write?: (text: string) => Later<void>;
  /** Hand `write` its text only at close, not as soon as it ends a line. */
  readonly multiline?: boolean;
  readonly cacheMs?: number;
  readonly timeoutMs?: number;
  readonly mode?: number;
  readonly owner?: Owner;
}

/** Calls an application's or a command's code: its faults become errors with a reason, and it cannot hang. */
export function guarded<T>(
  path: string,
  timeoutMs: number,
  code: 'EIO' | 'EINVAL',
  what: string,
  call: () => Later<T>,
): Later<T> {
  const outcome = recovering(call, (error) => {
    throw error instanceof Refusal ? error : new Refusal(code, path, `${what} failed: ${messageOf(error)}`);
  });
  return within(timeoutMs, outcome, () => {
    throw new Refusal('ETIMEDOUT', path, `${what} gave no answer within ${timeoutMs} ms`);
  });
}

/** A file whose content is made when it is opened. Its size is 0 until then, as in /proc. */
export class GeneratedFile implements Snapshots {
  readonly caching: Caching = CACHE_ALL;
  readonly changes = new ChangeCounter();
  private readonly attr: Attr;
  private last?: Buffer;
  private freshUntil = 0;
  /** What is being made, by whom it is for. */
  private readonly pending = new Map<string, Promise<Buffer>>();
  private gone = false;
  private successor?: MemoryNode;

  constructor(
    private readonly location: string,
    readonly generator: Generator,
  ) {
    this.attr = newAttr(constants.S_IFREG | (generator.mode ?? (generator.write ? 0o644 : 0o444)), generator.owner);
  }

  path(): string {
    return this.location;
  }

  getattr(): Attr {
    return this.attr;
  }

  /** The kernel may still have it under its name, and has to be sent to look again. */
  removed(successor?: MemoryNode): void {
    [this.gone, this.successor] = [true, successor];
    this.notify();
  }

  /** Says that the content has changed: nothing made before now is given out again. */
  notify(): void {
    this.freshUntil = 0;
    this.pending.clear();
    this.changes.announce();
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (this.gone) fail('ESTALE');
    const wanted = (reads(flags) ? constants.R_OK : 0) | (writes(flags) ? constants.W_OK : 0);
    if (!permits(this.attr, wanted, caller) || (writes(flags) && !this.generator.write)) fail('EACCES');
    const handle = writes(flags) ? new KnobHandle(this) : new SnapshotHandle(this);
    return reads(flags) ? handle.opened(caller) : handle;
  }

  /** Programs truncate a knob before they write to it. That changes nothing. */
  setattr({ size, mode, uid, gid }: AttrChange): void {
    if (!this.generator.write || size === undefined || (mode ?? uid ?? gid) !== undefined) fail('EPERM');
  }

  snapshot(caller: Caller): Later<Buffer> {
    // A program answers by path, so what it gives now is another file's, which may be private.
    if (this.gone && caller.uid !== 0 && caller.uid !== this.attr.uid) {
      const { successor } = this;
      if (!(successor instanceof GeneratedFile)) fail('ENOENT');
      return permits(successor.attr, constants.R_OK, caller) ? successor.snapshot(caller) : fail('EACCES');
    }
    if (this.last && performance.now() < this.freshUntil) return this.last;
    const user = this.generator.perUser ? `${caller.uid}:${caller.gid}` : '';
    const made = this.pending.get(user) ?? this.generate(caller, user);
    if (made instanceof Promise) this.pending.set(user, made);
    return interruptible(made, caller);
  }

  set(text: string, caller: Caller): Later<void> {
    const { write, timeoutMs = DEFAULT_TIMEOUT_MS } = this.generator;
    const written = ensuring(
      () => guarded(this.location, timeoutMs, 'EINVAL', 'setting it', () => write?.(text)),
      () => this.notify(),
    );
    return interruptible(written, caller);
  }

  private generate(caller: Caller, user: string): Later<Buffer> {
    const { generate, cacheMs = 0, timeoutMs = DEFAULT_TIMEOUT_MS } = this.generator;
    const { version } = this.changes;
    const isLatest = () => version === this.changes.version;
    const made = ensuring(
      () => guarded(this.location, timeoutMs, 'EIO', 'its generator', () => generate(caller)),
      () => isLatest() && this.pending.delete(user),
    );
    return after(made, (result) => {
      const content = typeof result === 'string' ? Buffer.from(result) : (result ?? fail('ENOENT'));
      if (content.length > MAX_GENERATED_SIZE)
        throw new Refusal('EFBIG', this.location, `a generated file can have ${MAX_GENERATED_SIZE} bytes at most`);
      if (!isLatest()) return content;
      if (this.last && !this.last.equals(content)) this.attr.mtime = this.attr.ctime = now();
      [this.last, this.freshUntil] = [content, cacheMs > 0 ? performance.now() + cacheMs : 0];
      return content;
    });
  }
}
