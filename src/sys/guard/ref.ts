/** A file or folder whose calls may lead into a filesystem that can hang. */
import fs from 'node:fs';
import type { DirEntry, Folder, FolderReader, NewTime, Stat, Usage } from '../disk.js';
import { O_PATH } from '../linux/abi.js';
import { fdOf, LinuxRef } from '../linux/file-ref.js';
import { ambient } from '../routes.js';
import type { Opened } from './calls.js';
import { Descriptor, descriptorAt } from './descriptor.js';
import { openSection, pinSection, Stall } from './section.js';
import type { CallOptions, Volume } from './volume.js';
import type { Volumes } from './volumes.js';

const { O_RDONLY, O_CREAT, O_DIRECTORY } = fs.constants;
const RENAME_EXCHANGE = 2;
const UNREACHED = -1;

type Method = Exclude<keyof Folder, 'statSoon'>;

const join = (folder: string, name: string) => (folder === '' ? name : name === '.' ? folder : `${folder}/${name}`);

function open(volumes: Volumes, volume: Volume, call: [string, ...unknown[]], path: string, flags: number): Descriptor {
  const [name, ...args] = call;
  const creates = (flags & O_CREAT) !== 0;
  return volume.call(name, [...args, volumes.waitMs > 0], {
    key: creates ? `create\0${path}` : undefined,
    changes: creates,
    adopt: ([fd, file]: Opened) => new Descriptor(fd, volume, { path, flags, file }),
    discard: (descriptor: Descriptor) => descriptor.close(),
  }) as Descriptor;
}

/** Goes down from `from`, which is at `base`, to what lies in `volume`. */
export function reachInto(
  volumes: Volumes,
  volume: Volume,
  from: number,
  base: string,
  rest: string,
  entering: boolean,
): GuardedRef {
  const path = join(base, rest);
  const reach = () => open(volumes, volume, ['reach', from, rest, entering], path, O_PATH).fd;
  // Its top can be described from memory, so that the folder around it stays in service.
  if (path !== volume.place || entering || !volume.remembered.has('stat'))
    return new GuardedRef(volumes, reach(), path, true);
  return new GuardedRef(volumes, UNREACHED, path, true, reach);
}

export class GuardedRef extends LinuxRef {
  constructor(
    private readonly volumes: Volumes,
    fd: number,
    private readonly place: string,
    private readonly isOwner: boolean,
    private readonly reach?: () => number,
  ) {
    super(fd, isOwner);
  }

  get path(): string {
    return this.descriptor?.origin.path ?? this.place;
  }

  private get descriptor(): Descriptor | undefined {
    return descriptorAt(this.fd);
  }

  /** Undefined for a local folder that only has such a filesystem mounted in it. */
  private get volume(): Volume | undefined {
    return this.descriptor?.volume ?? this.volumes.at(this.path);
  }

  private get isLocal(): boolean {
    return !this.volumes.any && !this.descriptor && !this.reach;
  }

  override reached(): number {
    if (this.fd === UNREACHED && this.reach) this.fd = this.reach();
    this.descriptor?.checkFound();
    return this.fd;
  }

  override locator(): string {
    this.reached();
    return super.locator();
  }

  override stat(): Stat {
    if (this.isLocal) return super.stat();
    const ask = () => this.describe('stat', () => this.volumes.steady(this.look('stat')));
    return { ...(this.descriptor?.stat(ask) ?? ask()) };
  }

  statSoon(use: (stat: Stat) => void): void {
    const { volume, volumes } = this;
    if (!volume) return use(this.stat());
    volume.post('onPath', [this.reached(), 'stat'], ({ value }) => value && use(volumes.steady(value as Stat)));
  }

  /** The kernel asks for some attributes to check permissions, and `ls -l` for others. */
  override getxattr(name: string): Buffer | undefined {
    const get = () => this.look('getxattr', name);
    return /^(system|security)\./.test(name) ? this.describe(name, get, true) : get();
  }

  override statOf(name: string): Stat | undefined {
    if (this.isLocal) return super.statOf(name);
    const path = join(this.path, name);
    const inner = this.volumes.at(path);
    if (inner?.place !== path) return this.volumes.steady(this.look('statOf', name));
    const ask = () => this.volumes.steady(inner.call('onPath', [this.reached(), 'statOf', name]) as Stat | undefined);
    const stat = remembering(inner, 'stat', ask);
    return stat && { ...stat };
  }

  override listxattr(): string[] {
    return this.look('listxattr');
  }

  override access(mask: number): void {
    const { identity } = ambient;
    this.describe(`access ${mask} ${identity?.who.uid} ${identity?.lacks}`, () => this.look('access', mask));
  }

  override readlink(): string {
    return this.look('readlink');
  }

  override statfs(): Usage {
    return this.look('statfs');
  }

  override chmod(mode: number): void {
    this.change('chmod', mode);
  }

  override chown(uid: number, gid: number): void {
    this.change('chown', uid, gid);
  }

  override utimes(atime: NewTime, mtime: NewTime): void {
    this.change('utimes', atime, mtime);
  }

  override setxattr(name: string, value: Buffer, flags: number): void {
    this.change('setxattr', name, value, flags);
  }

  override removexattr(name: string): void {
    this.change('removexattr', name);
  }

  override mkdir(name: string, mode: number): void {
    this.change('mkdir', name, mode);
  }

  override mknod(name: string, mode: number, rdev: number): void {
    this.change('mknod', name, mode, rdev);
  }

  override symlink(name: string, target: string): void {
    this.change('symlink', name, target);
  }

  override unlink(name: string): void {
    this.change('unlink', name);
    // Those who hear of it must not hear twice, and a file with no name cannot be created again.
    pinSection();
  }

  override rmdir(name: string): void {
    this.volumes.refuseIfAwaited(join(this.path, name));
    this.change('rmdir', name);
  }

  override rename(name: string, to: Folder, newName: string, flags = 0): void {
    const { volume } = this;
    const from = join(this.path, name);
    this.volumes.refuseIfAwaited(from);
    if (to instanceof GuardedRef) this.volumes.refuseIfAwaited(join(to.path, newName));
    const moved = () =>
      to instanceof GuardedRef && this.volumes.moved(from, join(to.path, newName), (flags & RENAME_EXCHANGE) !== 0);
    if (volume)
      volume.call('rename', [this.reached(), name, fdOf(to), newName, flags], {
        key: `rename\0${from}`,
        changes: true,
        adopt: moved,
      });
    else {
      super.rename(name, to, newName, flags);
      moved();
    }
    pinSection();
  }

  override linkInto(folder: Folder, name: string): void {
    const { volume } = this;
    if (volume) volume.call('link', [this.reached(), fdOf(folder), name], { key: `link\0${name}`, changes: true });
    else super.linkInto(folder, name);
  }

  override reopen(flags: number): number {
    const { volume, volumes, path } = this;
    return volume ? open(volumes, volume, ['reopen', this.reached(), flags], path, flags).fd : super.reopen(flags);
  }

  override open(name: string, flags: number, mode = 0): number {
    const path = join(this.path, name);
    const volume = this.volumes.at(path) ?? this.volume;
    if (!volume) return super.open(name, flags, mode);
    return open(this.volumes, volume, ['open', this.reached(), name, flags, mode], path, flags).fd;
  }

  override read(): FolderReader {
    const { volume, volumes, path } = this;
    if (!volume) {
      const reader = super.read();
      return { ...reader, folder: new GuardedRef(volumes, fdOf(reader.folder), path, false) };
    }
    const folder = new GuardedRef(volumes, this.reopen(O_RDONLY | O_DIRECTORY), path, true);
    // The place is kept here: a call that is late moves the descriptor on, and its answer is not used.
    let place = 0n;
    return {
      folder,
      next() {
        const entries = volume.call('entries', [folder.reached(), place]) as DirEntry[];
        place = entries.at(-1)?.next ?? place;
        return entries;
      },
      rewind: () => void (place = 0n),
      seek: (to) => void (place = to),
      close: () => folder.close(),
    };
  }

  override close(): void {
    const { descriptor } = this;
    if (!descriptor && this.fd !== UNREACHED) super.close();
    else if (this.isOwner) descriptor?.close();
  }

  private look<M extends Method>(method: M, ...args: Parameters<Folder[M]>): ReturnType<Folder[M]> {
    const key = method.startsWith('stat') ? this.keyOf(method, args[0]) : undefined;
    return this.invoke(method, args, { key }) as ReturnType<Folder[M]>;
  }

  private change<M extends Method>(method: M, ...args: Parameters<Folder[M]>): void {
    this.invoke(method, args, { key: this.keyOf(method, args[0]), changes: true });
  }

  private keyOf(method: string, name: unknown): string {
    return `${method}\0${this.path}\0${String(name)}`;
  }

  private invoke(method: Method, args: unknown[], options: CallOptions): unknown {
    const [fd, { volume, descriptor }] = [this.reached(), this];
    if (!volume) return (new LinuxRef(fd, false)[method] as (...args: unknown[]) => unknown)(...args);
    const isOpen = descriptor && !(descriptor.origin.flags & O_PATH);
    return volume.call(isOpen ? 'onOpen' : 'onPath', [fd, method, ...args], options);
  }

  private describe<T>(key: string, ask: () => T, mayBeNothing = false): T {
    const { volume } = this;
    return volume?.place === this.path ? remembering(volume, key, ask, mayBeNothing) : ask();
  }
}

/**
 * Asks about the top of a filesystem, and gives the last answer if none comes. The way to the stats tree leads through
 * the source's top, and a lookup that waited would lock the folder around a mountpoint.
 */
function remembering<T>(volume: Volume, key: string, ask: () => T, mayBeNothing = false): T {
  const { remembered } = volume;
  const isKnown = remembered.has(key) || mayBeNothing;
  const section = openSection();
  if (isKnown && (volume.isHeld || volume.goneAt !== undefined)) return remembered.get(key) as T;
  const unwinding = section?.stall !== undefined;
  try {
    const answer = ask();
    remembered.set(key, answer);
    return answer;
  } catch (error) {
    if (!isKnown || unwinding || !(error instanceof Stall || volume.goneAt !== undefined)) throw error;
    if (section) section.stall = undefined;
    return remembered.get(key) as T;
  }
}
