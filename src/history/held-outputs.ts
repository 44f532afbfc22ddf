/** Unfinished output where there is no store for it, or no room in it. It ends with the mount, and has no name on any disk. */
import fs from 'node:fs';
import { isAtOrBelow } from '../sys/covered.js';
import type { Disk, FileRef } from '../sys/disk.js';
import { closeSoon, LARGE_FILE, readSmall } from '../sys/io.js';
import { tookRoom, type Reclaimable } from '../sys/room.js';
import { attempt } from '../vfs/errors.js';
import { spareRoom, type DropReason } from './bounds.js';
import { NoRoom, type Content } from './content.js';
import { bytesBehind, bytesInMemory } from './stored-version.js';
import { ageOf, type Version } from './version.js';

/** Small outputs are held in memory. A large one stays in the nameless file that it was written to. */
const MOST = { outputs: 256, inMemory: 32 << 20, onDisk: 1 << 30 };
const TICK_MS = 1000;

interface Held extends Version {
  path: string;
  readonly bytes: number | Buffer;
}

const sizeOfAll = (outputs: Held[]) => outputs.reduce((sum, { facts }) => sum + facts.size, 0);
const isOnDisk = ({ bytes }: Held) => typeof bytes === 'number';

export class HeldOutputs implements Reclaimable {
  /** The oldest comes first. */
  all: Held[] = [];
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly disk: Disk,
    private readonly limits: { readonly versions: number; readonly ageMs: number },
    private readonly dropped: (reason: DropReason) => void,
  ) {}

  get bytes(): number {
    return sizeOfAll(this.all);
  }

  add(content: Content): void {
    const { time, facts } = content;
    const bytes = this.take(content);
    const open = () =>
      typeof bytes === 'number'
        ? bytesBehind(this.disk, this.disk.ref(bytes).reopen(fs.constants.O_RDONLY), 0, facts.size)
        : bytesInMemory(bytes);
    const held = { path: content.path(), time, kind: 'file' as const, facts, bytes, open };
    this.all.push(held);
    for (const old of this.of(held.path).slice(0, -this.limits.versions)) this.drop(old, 'versions');
    this.trim(held);
    this.timer ??= setInterval(() => this.trim(), TICK_MS).unref();
    if (isOnDisk(held)) tookRoom(this);
  }

  place(): FileRef | undefined {
    const fd = this.all.find(isOnDisk)?.bytes;
    return typeof fd === 'number' ? this.disk.ref(fd) : undefined;
  }

  held(): number {
    return sizeOfAll(this.all.filter(isOnDisk));
  }

  reclaim(): number {
    const oldest = this.all.find(isOnDisk);
    if (oldest) this.drop(oldest, 'disk_low');
    return oldest?.facts.size ?? 0;
  }

  shrink(): void {
    this.trim();
  }

  of(path: string): Held[] {
    return this.all.filter((held) => held.path === path);
  }

  forget(path: string, only?: Version): void {
    for (const held of this.of(path)) if (held === (only ?? held)) this.drop(held);
  }

  move(from: string, to: string, exchange = false): void {
    for (const held of this.all) {
      if (isAtOrBelow(held.path, from)) held.path = to + held.path.slice(from.length);
      else if (exchange && isAtOrBelow(held.path, to)) held.path = from + held.path.slice(to.length);
    }
  }

  stop(): void {
    for (const held of this.all) this.drop(held);
  }

  private take({ bytes, facts: { size }, stat }: Content): number | Buffer {
    if (typeof bytes !== 'number') return Buffer.from(bytes);
    if (size <= LARGE_FILE) return readSmall(bytes, size, 0);
    // With a name it is the file itself, and may change.
    if (stat?.nlink !== 0) throw new NoRoom('failed', 'it is in the file itself');
    if (size > MOST.onDisk) throw new NoRoom('too_large', 'it is larger than 1 GiB');
    if (size > this.roomBeside(this.disk.ref(bytes), size)) throw new NoRoom('disk_low', '');
    return this.disk.ref(bytes).reopen(fs.constants.O_RDONLY);
  }

  private roomBeside(file: FileRef | undefined, coming = 0): number {
    const usage = attempt(() => file?.statfs());
    return usage ? spareRoom(usage, this.held() + coming) : Infinity;
  }

  private trim(spared?: Held): void {
    for (const held of this.all) if (ageOf(held) > this.limits.ageMs) this.drop(held, 'age');
    const room = this.roomBeside(this.place());
    const shrink = (among: (held: Held) => boolean, weigh: (all: Held[]) => number, most: number, low = false) => {
      for (let left = this.all.filter(among); weigh(left) > most; left = this.all.filter(among)) {
        const others = left.filter((held) => held !== spared);
        const weights = others.map(({ path }) => weigh(left.filter((held) => held.path === path)));
        const next = others[weights.indexOf(Math.max(...weights))];
        if (!next) return;
        this.drop(next, low ? 'disk_low' : 'size');
      }
    };
    shrink(isOnDisk, sizeOfAll, Math.min(room, MOST.onDisk), room < MOST.onDisk);
    shrink((held) => !isOnDisk(held), sizeOfAll, MOST.inMemory);
    shrink(Boolean, ({ length }) => length, MOST.outputs);
  }

  private drop(held: Held, reason?: DropReason): void {
    if (reason) this.dropped(reason);
    this.all = this.all.filter((other) => other !== held);
    if (typeof held.bytes === 'number') (reason === 'disk_low' ? fs.closeSync : closeSoon)(held.bytes);
    if (this.all.length > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
