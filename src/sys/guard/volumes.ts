/** The filesystems of this process's source that can hang, kept in step with the mount table. */
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { beneath, isAtOrBelow } from '../covered.js';
import type { Stat } from '../disk.js';
import { SystemError } from '../errno.js';
import { attempt } from '../errors.js';
import { repointDirectly } from '../io.js';
import { bind } from '../libc.js';
import { O_PATH } from '../linux/abi.js';
import type { MountEntry } from '../mounts.js';
import { Descriptor, descriptorAt, descriptors, routeNodeCalls } from './descriptor.js';
import {
  canHang,
  describeDescriptor,
  deviceOf,
  mountedBelow,
  MountTable,
  numberOf,
  pathOfDescriptor,
  type Mounted,
} from './mount-table.js';
import { enableSections, type Outcome } from './section.js';
import { Volume, type VolumeHost } from './volume.js';

const TICK_MS = 100;
const PROBE_MS = 1000;
/** A thread takes some megabytes, so beyond this many each is started only when its filesystem is used. */
const STARTED_AT_ONCE = 8;
const exitAtOnce = bind('void _exit(int)');

export interface WatchSettings {
  readonly source: string;
  readonly mountpoint: string;
  readonly waitMs: number;
  readonly changed: (trouble: Trouble | { readonly place: string; readonly state: 'back' }) => void;
}

export interface Trouble {
  readonly place: string;
  readonly state: 'stuck' | 'gone';
}

interface Known {
  readonly volume: Volume;
  mount: MountEntry;
  /** A mount that is being taken up in its place. */
  next?: string;
  reported?: Trouble['state'];
}

/** No real device has this number, so the real folder takes over once it is seen. */
function unknownTop(mount: MountEntry): Stat {
  const [dev, mode] = [2 ** 33 + deviceOf(mount), fs.constants.S_IFDIR | 0o755];
  const times = { atime: 0n, mtime: 0n, ctime: 0n, birth: 0n };
  return { dev, ino: 1n, mode, nlink: 1, uid: 0, gid: 0, rdev: 0, size: 0, blocks: 0, flags: 0, ...times };
}

export class Volumes implements VolumeHost {
  readonly waitMs: number;
  deadline = Infinity;
  /** The source's top folder. */
  readonly top: number;
  /** The deepest comes first. */
  private known: Known[] = [];
  private readonly retired = new Set<Volume>();
  private readonly devices = new Map<number, number>();
  private readonly table: MountTable;
  private timer?: NodeJS.Timeout;
  private lastProbe = 0;

  constructor(private readonly settings: WatchSettings) {
    this.waitMs = settings.waitMs;
    this.table = new MountTable(Buffer.from(settings.mountpoint).toString('latin1'));
    this.top = this.openTop();
    const holder = describeDescriptor(this.top).mount;
    const mount = this.table.read().find((entry) => numberOf(entry) === holder);
    if (mount && canHang(mount)) this.add({ place: '', mount });
    this.update();
    // Node waits for its threads on the way out, and one may never come back.
    process.on('exit', (status) => this.all.some(({ isBusy }) => isBusy) && exitAtOnce(status));
  }

  private get all(): Volume[] {
    return [...this.known.map(({ volume }) => volume), ...this.retired];
  }

  get any(): boolean {
    return this.known.length > 0;
  }

  /** Waits a little for the first answers. */
  async started(): Promise<void> {
    const end = performance.now() + PROBE_MS;
    do await sleep(this.any ? 5 : 0);
    while (this.all.some(({ hasCalls }) => hasCalls) && performance.now() < end);
  }

  /** A local source may have been removed and made again. A symlink that has taken its place is not followed. */
  followSource(): void {
    if (this.at('') || fs.fstatSync(this.top).nlink > 0) return;
    const { source } = this.settings;
    if (beneath(source) !== source || fs.realpathSync.native(source) !== source) return;
    const fresh = this.openTop();
    repointDirectly(this.top, fresh);
    fs.closeSync(fresh);
  }

  at(path: string): Volume | undefined {
    return this.known.find(({ volume }) => isAtOrBelow(path, volume.place))?.volume;
  }

  /** Whether a filesystem that can hang is mounted somewhere in this folder. */
  isAbove(path: string): boolean {
    return this.known.some(({ volume }) => isAtOrBelow(volume.place, path));
  }

  /** The place of a filesystem that has gone must stay where it is, as it would with the filesystem on it. */
  refuseIfAwaited(path: string): void {
    if (this.known.some(({ volume }) => volume.goneAt !== undefined && isAtOrBelow(volume.place, path)))
      throw new SystemError('EBUSY');
  }

  /** A filesystem gets a new device number with each mount, so one that may return goes by its place instead. */
  steady<T extends Stat | undefined>(stat: T): T {
    if (stat) stat.dev = this.devices.get(stat.dev) ?? stat.dev;
    return stat;
  }

  troubles(): Trouble[] {
    return this.known.flatMap(({ volume: { place, goneAt, isStuck } }) => {
      if (goneAt !== undefined) return { place, state: 'gone' as const };
      return isStuck ? { place, state: 'stuck' as const } : [];
    });
  }

  refresh(): void {
    if (this.table.hasChanged()) this.update();
  }

  /** Asks a filesystem whether it is there, without waiting. */
  probe(volume: Volume, done?: (outcome: Outcome) => void): void {
    volume.post('probe', [this.top, volume.place], (outcome) => {
      this.refresh();
      if (!volume.showsGone(outcome.error) && volume.goneAt === undefined && outcome.value)
        volume.remembered.set('stat', this.steady(outcome.value as Stat));
      done?.(outcome);
    });
  }

  probeAll(): void {
    this.refresh();
    for (const { volume } of this.known)
      if (volume.remembered.size > 0 && !volume.isBusy && volume.goneAt === undefined) this.probe(volume);
  }

  /** A descriptor that this process was given, or that it opened without knowing where it lies. */
  adopt(fd: number): void {
    const { mount, flags } = describeDescriptor(fd);
    const volume = this.known.find((known) => numberOf(known.mount) === mount)?.volume;
    if (!volume || descriptorAt(fd)) return;
    const path = pathOfDescriptor(fd).slice(pathOfDescriptor(this.top).length + 1);
    const { origin } = new Descriptor(fd, volume, { path, flags });
    if (this.waitMs > 0) volume.post('onPath', [fd, 'stat'], ({ value }) => (origin.file = value as Stat | undefined));
  }

  /** Follows a rename that was made through the mount. */
  moved(from: string, to: string, exchange: boolean): void {
    for (const { origin } of descriptors()) {
      if (isAtOrBelow(origin.path, from)) origin.path = to + origin.path.slice(from.length);
      else if (exchange && isAtOrBelow(origin.path, to)) origin.path = from + origin.path.slice(to.length);
    }
    if (this.isAbove(from)) this.update();
  }

  private openTop(): number {
    return fs.openSync(beneath(this.settings.source), O_PATH | fs.constants.O_DIRECTORY);
  }

  private update(): void {
    const table = this.table.read();
    const holder = describeDescriptor(this.top).mount;
    const found = mountedBelow(table, holder, pathOfDescriptor(this.top));
    const take = (wanted: (mounted: Mounted) => boolean) => {
      const at = found.findIndex(wanted);
      return at < 0 ? undefined : found.splice(at, 1)[0];
    };
    for (const known of [...this.known]) {
      const { volume, mount } = known;
      const same = take((mounted) => mounted.mount.id === mount.id);
      // A folder above it may have been renamed.
      if (same) volume.place = same.place;
      // It may have recovered by itself, or a new mount may have got the numbers of the old.
      if (same && volume.goneAt !== undefined) this.takeUp(known, mount);
      if (same || (volume.place === '' && this.waitMs === 0)) continue;
      if (this.waitMs === 0) {
        this.known.splice(this.known.indexOf(known), 1);
        this.retired.add(volume);
        continue;
      }
      const next =
        volume.place === ''
          ? table.findLast(({ mountpoint }) => mountpoint === mount.mountpoint)
          : take(({ place }) => place === volume.place)?.mount;
      if (volume.place === '' && volume.goneAt === undefined && table.some(({ id }) => id === mount.id)) continue;
      volume.goneAt ??= performance.now();
      if (next && canHang(next)) this.takeUp(known, next);
    }
    for (const mounted of found) this.add(mounted);
    this.known.sort((a, b) => b.volume.place.length - a.volume.place.length);
  }

  private add({ place, mount }: Mounted): void {
    enableSections();
    routeNodeCalls();
    this.timer ??= setInterval(() => this.tick(), TICK_MS).unref();
    const volume = new Volume(place, this);
    this.known.push({ volume, mount });
    this.noteDevice(place, mount);
    if (this.known.length <= STARTED_AT_ONCE) queueMicrotask(() => this.probe(volume));
  }

  private noteDevice(place: string, mount: MountEntry): void {
    if (this.waitMs > 0)
      this.devices.set(deviceOf(mount), 2 ** 32 + createHash('sha256').update(place).digest().readUInt32LE());
  }

  /** Opens each descriptor again on the new mount, and then lets calls through. */
  private takeUp(known: Known, mount: MountEntry): void {
    const { volume } = known;
    if (known.next !== undefined) return;
    known.next = mount.id;
    const ask = (name: string, ...args: unknown[]) => new Promise<Outcome>((done) => volume.post(name, args, done));
    const work = async () => {
      if (volume.place === '' && mount.id !== known.mount.id && !(await this.takeUpTop(ask, mount))) return;
      if ((await ask('probe', this.top, volume.place)).error) return;
      const reopen = async ({ fd, origin }: Descriptor) => {
        const { value } = await ask('reopenInPlace', fd, this.top, origin.path, origin.flags, origin.file);
        if (typeof value === 'string') origin.path = value;
        return typeof value === 'string';
      };
      const own = descriptors().filter((descriptor) => descriptor.volume === volume && !descriptor.isLost);
      const found = await Promise.all(own.map(async (each) => each.mayBeReopened && reopen(each)));
      // If it went again meanwhile, all this is done once more for the next.
      if ((await ask('probe', this.top, volume.place)).error || !this.table.read().some(({ id }) => id === mount.id))
        return;
      own.forEach((descriptor, at) => (descriptor.isLost = !found[at]));
      this.devices.delete(deviceOf(known.mount));
      this.noteDevice(volume.place, mount);
      [known.mount, volume.goneAt] = [mount, undefined];
      volume.release();
    };
    void work().finally(() => (known.next = undefined));
  }

  private async takeUpTop(
    ask: (name: string, ...args: unknown[]) => Promise<Outcome>,
    mount: MountEntry,
  ): Promise<boolean> {
    const { source } = this.settings;
    // The path of a protected folder leads into this process's own mount.
    const { value } = beneath(source) === source ? await ask('top', source) : {};
    if (typeof value !== 'number') return false;
    const isNew = describeDescriptor(value).mount === numberOf(mount);
    if (isNew) repointDirectly(this.top, value);
    fs.closeSync(value);
    return isNew;
  }

  private tick(): void {
    const due = performance.now() > this.lastProbe + PROBE_MS;
    if (due || this.known.some(({ volume }) => volume.goneAt !== undefined)) attempt(() => this.update());
    else this.refresh();
    const used = new Set(due ? descriptors().map(({ volume }) => volume) : []);
    if (due) this.lastProbe = performance.now();
    for (const volume of this.all) volume.release();
    for (const { volume, mount } of this.known) if (volume.place !== '') volume.standIn(() => unknownTop(mount));
    for (const volume of due ? this.retired : []) if (!used.has(volume) && volume.retire()) this.retired.delete(volume);
    const troubles = this.troubles();
    for (const known of this.known) {
      const { place, goneAt } = known.volume;
      // One that is not in use is left alone, so that it can be unmounted, or expire if it was automounted.
      if ((used.has(known.volume) || (due && place === '')) && goneAt === undefined && !known.volume.hasCalls)
        this.probe(known.volume);
      const state = troubles.find((trouble) => trouble.place === place)?.state;
      if (state !== known.reported) this.settings.changed({ place, state: state ?? 'back' });
      known.reported = state;
    }
  }
}
