/**
 * Inodes that the kernel still knows and nobody has used for a while, packed into bytes. The kernel keeps millions if it
 * has the memory. As objects, each would take a kilobyte, and add 20 µs to the pause of a restart.
 */
import { checkpoint, RootMap } from '../../vfs/checkpoint.js';
import { Bytes } from '../../vfs/record-format.js';
import type { OnDisk } from '../../vfs/types.js';
import { Places } from './places.js';

export interface Sleeper extends OnDisk {
  readonly id: number;
  readonly lookups: number;
  /** The id of its folder. */
  readonly parent: number;
  readonly name: string;
}

/** Where each field lies in an entry. The names follow the last entry. This is part of the checkpoint's format. */
const AT = { id: 0, lookups: 8, parent: 16, ino: 24, birth: 32, dev: 40, mode: 48, name: 52, nameEnd: 56 } as const;
const ENTRY = 60;
export const PER_PACK = 256;

/** Its bytes never change, so waking an inode rewrites only `woken` in the checkpoint. */
export class Pack {
  left = 0;

  constructor(
    readonly bytes: Bytes,
    /** A byte for each entry. */
    readonly woken: Buffer,
  ) {}

  static of(sleepers: readonly Sleeper[]): Pack {
    let end = sleepers.length * ENTRY;
    const buffer = Buffer.alloc(sleepers.reduce((size, { name }) => size + name.length, end));
    sleepers.forEach((sleeper, slot) => {
      const at = slot * ENTRY;
      for (const field of ['id', 'lookups', 'parent', 'dev'] as const)
        buffer.writeDoubleLE(sleeper[field], at + AT[field]);
      buffer.writeUInt32LE(sleeper.mode, at + AT.mode);
      buffer.writeBigUInt64LE(sleeper.ino, at + AT.ino);
      buffer.writeBigInt64LE(sleeper.birth, at + AT.birth);
      buffer.writeUInt32LE(end, at + AT.name);
      buffer.writeUInt32LE((end += buffer.write(sleeper.name, end, 'latin1')), at + AT.nameEnd);
    });
    return new Pack(new Bytes(buffer), Buffer.alloc(sleepers.length));
  }

  toRecord() {
    return ['dormant inodes', this.bytes, this.woken] as const;
  }

  idAt(slot: number): number {
    return this.bytes.buffer.readDoubleLE(slot * ENTRY + AT.id);
  }

  inoAt(slot: number): bigint {
    return this.bytes.buffer.readBigUInt64LE(slot * ENTRY + AT.ino);
  }

  at(slot: number): Sleeper {
    const { buffer } = this.bytes;
    const at = slot * ENTRY;
    return {
      id: this.idAt(slot),
      lookups: buffer.readDoubleLE(at + AT.lookups),
      parent: buffer.readDoubleLE(at + AT.parent),
      ino: this.inoAt(slot),
      birth: buffer.readBigInt64LE(at + AT.birth),
      dev: buffer.readDoubleLE(at + AT.dev),
      mode: buffer.readUInt32LE(at + AT.mode),
      name: buffer.toString('latin1', buffer.readUInt32LE(at + AT.name), buffer.readUInt32LE(at + AT.nameEnd)),
    };
  }
}

export class Dormant {
  highestId = 0;
  private readonly packs = new RootMap<number, Pack>();
  /** The numbers of packs that have gone. */
  private readonly free: number[] = [];
  /** These two give a place: the number of a pack, times `PER_PACK`, plus a slot. */
  private readonly byId = new Places();
  private readonly byIno = new Places();

  get size(): number {
    return this.byId.size;
  }

  add(pack: Pack): Pack {
    const number = this.free.pop() ?? this.packs.size;
    this.packs.set(number, pack);
    for (let slot = 0; slot < pack.woken.length; slot++) {
      if (pack.woken[slot]) continue;
      const id = pack.idAt(slot);
      this.byId.add(id, number * PER_PACK + slot);
      this.byIno.add(Number(pack.inoAt(slot)), number * PER_PACK + slot);
      this.highestId = Math.max(this.highestId, id);
      pack.left++;
    }
    return pack;
  }

  has(id: number): boolean {
    const idAt = (place: number) => this.packs.get(Math.floor(place / PER_PACK))?.idAt(place % PER_PACK);
    return this.byId.find(id, (place) => idAt(place) === id) !== undefined;
  }

  allPacks(): Pack[] {
    return [...this.packs.values()];
  }

  takeById(id: number): Sleeper | undefined {
    return this.take(this.byId, id, (it) => it.id === id);
  }

  takeFile({ dev, ino, birth, mode }: OnDisk): Sleeper | undefined {
    const isSame = (it: Sleeper) =>
      it.ino === ino && it.dev === dev && it.birth === birth && it.mode >> 12 === mode >> 12;
    return this.take(this.byIno, Number(ino), isSame);
  }

  /** Packs anew what is left in packs that are mostly woken. */
  tidy(): void {
    const sleepers: Sleeper[] = [];
    for (const pack of this.packs.values()) {
      if (pack.left * 4 >= pack.woken.length || sleepers.length + pack.left > PER_PACK) continue;
      for (let slot = 0; slot < pack.woken.length; slot++) {
        const sleeper = pack.woken[slot] ? undefined : this.takeById(pack.idAt(slot));
        if (sleeper) sleepers.push(sleeper);
      }
    }
    if (sleepers.length > 0) this.add(Pack.of(sleepers));
  }

  private take(places: Places, key: number, wanted: (sleeper: Sleeper) => boolean): Sleeper | undefined {
    let sleeper: Sleeper | undefined;
    const place = places.find(key, (each) => {
      sleeper = this.packs.get(Math.floor(each / PER_PACK))?.at(each % PER_PACK);
      return sleeper !== undefined && wanted(sleeper);
    });
    if (place !== undefined && sleeper) this.remove(place, sleeper);
    return place === undefined ? undefined : sleeper;
  }

  private remove(place: number, { id, ino }: Sleeper): void {
    const number = Math.floor(place / PER_PACK);
    const pack = this.packs.get(number);
    if (!pack) return;
    this.byId.delete(id, place);
    this.byIno.delete(Number(ino), place);
    pack.woken[place % PER_PACK] = 1;
    if (--pack.left > 0) return checkpoint.changed(pack);
    this.packs.delete(number);
    this.free.push(number);
  }
}
