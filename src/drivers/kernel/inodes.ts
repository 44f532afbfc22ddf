/**
 * The inodes that the kernel knows.
 *
 * The kernel keeps one size, one page cache and one backing file for each inode. Handles that
 * would disagree on those cannot share one, so a node may have several: see `homeFor`.
 */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { checkpoint, RootMap } from '../../vfs/checkpoint.js';
import { fail } from '../../vfs/errors.js';
import { typeOf } from '../../vfs/flags.js';
import type { Handle, Node } from '../../vfs/types.js';
import { Dormant, Pack, PER_PACK, type Sleeper } from './dormant.js';
import { IN_NODES, InodeLists } from './inode-lists.js';
import { KernelInode } from './inode.js';
import { ROOT_ID } from './protocol.js';

/** Once the kernel knows this many, the inodes of idle files go to sleep, but for `MOST_AWAKE`. Waking one takes time. */
const MANY = 25_000;
const MOST_AWAKE = 12_000;
/** By then the kernel's cache of its name and attributes has expired. */
const IDLE_MS = 1000;
const LOOKS_PER_TURN = 1024;

/** A fraction would take 16 bytes more in each inode. */
const wholeNow = () => Math.ceil(performance.now());

export class KernelInodes {
  readonly dormant = new Dormant();
  private readonly byId = new RootMap<number, KernelInode>();
  /** The first of each list is the one that lookups give. */
  private readonly byNode = new InodeLists(IN_NODES);
  /** The inodes of a file's earlier versions that may be watched, oldest first, by its current version. */
  private readonly outdated = new InodeLists();
  private lastId = ROOT_ID - 1;
  private addedAt = 0;
  private thinning = false;

  constructor(root: Node) {
    this.main(root).lookups = 1;
  }

  get(id: number): KernelInode {
    return this.find(id) ?? fail('ESTALE');
  }

  find(id: number): KernelInode | undefined {
    const inode = this.byId.get(id) ?? this.wake(this.dormant.takeById(id));
    if (inode) inode.usedAt = wholeNow();
    return inode;
  }

  ifAwake(id: number): KernelInode | undefined {
    return this.byId.get(id);
  }

  has(id: number): boolean {
    return this.byId.has(id) || this.dormant.has(id);
  }

  /** Lists the files of the source that the kernel knows now, as often as it is asked to. */
  snapshot(): () => Iterable<Pick<Sleeper, 'id' | 'parent' | 'name'>> {
    const awake = [...this.byId.values()].flatMap(({ id, parent, name, node }) =>
      node.watchFile && id !== ROOT_ID ? { id, parent, name } : [],
    );
    const packs = this.dormant.allPacks();
    return function* () {
      yield* awake;
      for (const pack of packs) for (let slot = 0; slot < pack.woken.length; slot++) yield pack.at(slot);
    };
  }

  earlierThan(node: Node): readonly KernelInode[] {
    return this.outdated.of(node);
  }

  of(node: Node): readonly KernelInode[] {
    const known = this.byNode.of(node);
    const file = known.length > 0 || this.dormant.size === 0 ? undefined : node.onDisk;
    const woken = file && this.wake(this.dormant.takeFile(file), node);
    return woken ? [woken] : known;
  }

  /** The inode for a lookup. One that only a watch keeps alive is put back to use, so that the watch goes on. */
  main(node: Node): KernelInode {
    const watched = this.outdated.of(node).find((inode) => !inode.handles);
    if (watched && this.of(node).every((inode) => !inode.handles)) {
      this.unlist(watched);
      [watched.node, watched.pagesCtime] = [node, undefined];
      this.byNode.set(node, [watched, ...this.of(node)]);
    }
    const known = this.of(node);
    // Only the kernel knows for how long a program runs, so writers must come by the inode that it runs from.
    const running = known.length > 1 ? known.find(({ use }) => use?.executed) : undefined;
    const inode = running ?? known[0] ?? this.add(node, true);
    inode.named = true;
    inode.usedAt = wholeNow();
    return inode;
  }

  replaced(previous: Node, current: Node): void {
    const earlier = [...this.earlierThan(previous), ...this.of(previous).filter(({ named }) => named)];
    this.outdated.set(previous, []);
    for (const inode of earlier) inode.successor = current;
    if (earlier.length > 0) this.outdated.set(current, earlier);
  }

  /** The inode on which a new handle belongs, preferably the one it was opened through. */
  homeFor(handle: Handle, opened?: KernelInode): KernelInode {
    const { node, io } = handle;
    const known = this.of(node);
    const company = io === 'private' ? undefined : known.find((inode) => inode.io === io);
    if (company) return company;
    if (opened?.node === node && !opened.io) return opened;
    return known.find((inode) => !inode.io) ?? this.add(node, io !== 'private');
  }

  forget(id: number, count: number): void {
    const sleeper = this.dormant.takeById(id);
    if (sleeper && sleeper.lookups > count) this.wake(sleeper);
    this.forgetAwake(id, count);
  }

  dropIfUnused(inode: KernelInode): void {
    if (inode.lookups > 0 || inode.handles) return;
    this.byId.delete(inode.id);
    this.unlist(inode);
  }

  /** Takes in one that an earlier server gave the kernel. */
  restore(inode: KernelInode): void {
    this.lastId = Math.max(this.lastId, inode.id);
    this.byId.set(inode.id, inode);
    if (inode.successor) this.outdated.add(inode.successor, inode);
  }

  /** Gives a restored inode its node. */
  bind(inode: KernelInode, node: Node): void {
    inode.node = node;
    if (inode.findable) this.byNode.add(node, inode);
  }

  /** Puts idle files to sleep, until no more than `most` inodes are awake. */
  async shrink(most: number): Promise<void> {
    const inodes = this.byId.values();
    while (this.byId.size > most && this.putToSleep(inodes)) await nextTurn();
    this.dormant.tidy();
    // On a quiet mount, no answer would bring a commit.
    checkpoint.commit();
  }

  private forgetAwake(id: number, count: number): void {
    const inode = this.byId.get(id);
    if (!inode || id === ROOT_ID) return;
    inode.lookups = Math.max(inode.lookups - count, 0);
    if (inode.lookups > 0 || inode.handles) checkpoint.changed(inode);
    this.dropIfUnused(inode);
  }

  private unlist(inode: KernelInode): void {
    this.byNode.remove(inode.node, inode);
    if (inode.successor) this.outdated.remove(inode.successor, inode);
    inode.successor = undefined;
  }

  private add(node: Node, findable: boolean): KernelInode {
    this.lastId = Math.max(this.lastId, this.dormant.highestId) + 1;
    return this.enter(new KernelInode(this.lastId, node), findable);
  }

  private enter(inode: KernelInode, findable: boolean): KernelInode {
    this.byId.set(inode.id, inode);
    inode.findable = findable;
    inode.usedAt = this.addedAt = wholeNow();
    this.bind(inode, inode.node);
    if (!this.thinning && this.byId.size > MOST_AWAKE && this.byId.size + this.dormant.size > MANY) void this.thin();
    return inode;
  }

  /** Where only its id is known, the kernel holds it by a name, and so still knows its folder. */
  private wake(sleeper: Sleeper | undefined, known?: Node): KernelInode | undefined {
    const node = sleeper && (known ?? this.byId.get(sleeper.parent)?.node.recall?.(sleeper.name, sleeper));
    if (!sleeper || !node) return undefined;
    const inode = new KernelInode(sleeper.id, node);
    inode.lookups = sleeper.lookups;
    inode.parent = sleeper.parent;
    inode.name = sleeper.name;
    inode.type = typeOf(sleeper.mode);
    inode.named = true;
    return this.enter(inode, true);
  }

  /** Goes on until there are few enough, or the latest to come have had their chance. */
  private async thin(): Promise<void> {
    this.thinning = true;
    while (this.byId.size > MOST_AWAKE && performance.now() - this.addedAt < IDLE_MS * 2) {
      await sleep(IDLE_MS / 4, undefined, { ref: false });
      await this.shrink(MOST_AWAKE);
    }
    this.thinning = false;
  }

  /** Packs some of the next inodes. Gives false when there are no more. */
  private putToSleep(inodes: Iterator<KernelInode, undefined>): boolean {
    const sleepers: Sleeper[] = [];
    let next: KernelInode | undefined;
    for (let looks = 0; looks < LOOKS_PER_TURN && sleepers.length < PER_PACK && (next = inodes.next().value); looks++) {
      const sleeper = this.asSleeper(next);
      if (sleeper) sleepers.push(sleeper);
    }
    if (sleepers.length > 0) this.dormant.add(Pack.of(sleepers));
    for (const { id, lookups } of sleepers) this.forgetAwake(id, lookups);
    return next !== undefined;
  }

  private asSleeper(inode: KernelInode): Sleeper | undefined {
    const { id, node, lookups } = inode;
    if (!node.place || performance.now() - inode.usedAt < IDLE_MS || inode.handles || inode.successor || lookups <= 0)
      return undefined;
    const [file, place, all] = [node.onDisk, node.place(), this.byNode.of(node)];
    const parent = place && this.byNode.of(place.folder)[0]?.id;
    if (!file || !place || !parent || all.length !== 1 || all[0] !== inode) return undefined;
    if (this.outdated.of(node).length > 0) return undefined;
    return { id, lookups, parent, name: place.name, dev: file.dev, ino: file.ino, birth: file.birth, mode: file.mode };
  }
}
